//! A key as text, for the sidecar's reports.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{Key, identity::Kind};

/// An address or a text in the clear, and the parts of a joined key with commas between them.
/// `None` for the key of requests that have none.
pub fn reveal(key: &Key) -> Option<String> {
    reveal_with(key, |text| String::from_utf8_lossy(text).into_owned())
}

/// [`reveal`], with what `show` makes of each text.
pub fn reveal_with(key: &Key, show: fn(&[u8]) -> String) -> Option<String> {
    let content = key.content();
    Some(match (key.kind(), content.try_into(), content.try_into()) {
        (Kind::Missing, ..) => return None,
        (Kind::Global, ..) => "everyone".to_owned(),
        (Kind::Address, Ok(octets), _) => <Ipv4Addr as From<[u8; 4]>>::from(octets).to_string(),
        (Kind::Address, _, Ok(octets)) => <Ipv6Addr as From<[u8; 16]>>::from(octets).to_string(),
        (Kind::Joined, ..) => {
            let parts: Vec<_> = key.parts().collect();
            let parts = match &parts[..] {
                // As `key::either` marks its second key.
                [or, _] if or.content() == b"or" => &parts[1..],
                all => all,
            };
            let shown: Option<Vec<_>> = parts.iter().map(|part| reveal_with(part, show)).collect();
            shown?.join(", ")
        }
        _ => show(content),
    })
}
