//! How a client is named in a report.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, Request};
use tower_weir::__sidecar::{network, reveal};
use tower_weir::Key;

use crate::{
    replay::{Policy, traffic::Logged},
    view::words::{digest, excerpt},
};

pub(in crate::replay) struct Label {
    pub(in crate::replay) client: String,
    /// The address of the client's first refused or delayed request. `None` if the key already shows it.
    pub(in crate::replay) address: Option<String>,
}

impl Label {
    pub(super) fn new(
        policy: &Policy,
        rule: &str,
        key: &Key,
        is_secret: bool,
        request: Logged<'_>,
    ) -> Self {
        let address = client_address(policy, request);
        let host_name = Some(request.peer_name())
            .filter(|name| !name.is_empty() && address == request.entry.peer)
            .map(|name| String::from_utf8_lossy(name).into_owned());
        let (address_key, bits) = address.map(|it| network(&policy.config, rule, it)).unzip();
        let mut seen_at = host_name.clone().or(address.map(|it| it.to_string()));
        let client = match reveal(key) {
            None => "(no key)".to_owned(),
            Some(text) if is_secret && Some(key) != address_key.as_ref() => digest(text.as_bytes()),
            Some(text) => {
                let mut parts: Vec<_> = text.split(", ").map(str::to_owned).collect();
                let masked = address_key.and_then(|key| reveal(&key));
                let part = parts.iter_mut().find(|it| Some(&**it) == masked.as_ref());
                if let Some((part, address)) = part.zip(address) {
                    *part = host_name
                        .unwrap_or_else(|| part.clone() + &prefix(address, bits.unwrap_or(0)));
                    seen_at = None;
                }
                parts.join(", ")
            }
        };
        Self {
            client: excerpt(&client),
            address: seen_at.as_deref().map(excerpt),
        }
    }
}

fn client_address(policy: &Policy, logged: Logged<'_>) -> Option<IpAddr> {
    let (mut head, ()) = Request::new(()).into_parts();
    head.extensions
        .insert(SocketAddr::new(logged.entry.peer?, 0));
    let forwarded = HeaderValue::from_bytes(logged.forwarded()).ok()?;
    head.headers.insert(policy.forwarded_header(), forwarded);
    policy.config.client_ip().address(&head)
}

/// The prefix length as a suffix such as `/24`, or nothing if a client is a single address.
fn prefix(address: IpAddr, bits: u32) -> String {
    let whole = if address.is_ipv4() { 32 } else { 128 };
    if bits == whole {
        String::new()
    } else {
        format!("/{bits}")
    }
}
