//! A key as text, for the sidecar's reports.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::{Key, identity::Kind};

/// The key's address or text, unmasked. The parts of a joined key are separated by commas. `None` for
/// the key that requests without a key share.
pub fn reveal(key: &Key) -> Option<String> {
    reveal_with(key, |text| String::from_utf8_lossy(text).into_owned())
}

/// Like [`reveal`], but formats each text part with `show`.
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
                // `key::either` marks its second key with a leading "or" part, which is not shown.
                [or, _] if or.content() == b"or" => &parts[1..],
                all => all,
            };
            let shown: Option<Vec<_>> = parts.iter().map(|part| reveal_with(part, show)).collect();
            shown?.join(", ")
        }
        _ => show(content),
    })
}
