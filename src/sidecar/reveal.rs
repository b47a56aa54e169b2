//! A key as text, for the sidecar's report on a replay.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{Key, identity::Kind};

/// An address or a text in the clear, and the parts of a joined key with commas between them.
/// `None` for the key of requests that have none.
pub fn reveal(key: &Key) -> Option<String> {
    let content = key.content();
    Some(match (key.kind(), content.try_into(), content.try_into()) {
        (Kind::Missing, ..) => return None,
        (Kind::Global, ..) => "everyone".to_owned(),
        (Kind::Address, Ok(octets), _) => <Ipv4Addr as From<[u8; 4]>>::from(octets).to_string(),
        (Kind::Address, _, Ok(octets)) => <Ipv6Addr as From<[u8; 16]>>::from(octets).to_string(),
        (Kind::Joined, ..) => {
            let parts: Option<Vec<_>> = key.parts().map(|part| reveal(&part)).collect();
            match &parts?[..] {
                // As `key::either` marks its second key.
                [or, key] if or == "or" => key.clone(),
                parts => parts.join(", "),
            }
        }
        _ => String::from_utf8_lossy(content).into_owned(),
    })
}
