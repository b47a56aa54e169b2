//! Whom each request comes from, and signs that the file and the log disagree about proxies.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderName, Request, header::FORWARDED, request::Parts};
use tower_weir::key::ClientIp;

use crate::replay::{
    record::{Record, address, is_internal},
    traffic::peer_of,
};

pub(in crate::replay) struct Peers {
    client_ip: ClientIp,
    /// For asking `client_ip` about a peer.
    probe: Parts,
    /// Whether the rules read `for=192.0.2.1`, and not a bare address.
    wants_pairs: bool,
    pub(in crate::replay) unknown: u64,
    /// Requests with a forwarded-for list, which the rules will not believe.
    pub(in crate::replay) untrusted: u64,
    /// Requests from a trusted proxy, with nothing that the rules can read about its client.
    pub(in crate::replay) proxied: u64,
}

impl Peers {
    pub(super) fn new(client_ip: ClientIp, forwarded: &HeaderName) -> Self {
        Self {
            client_ip,
            probe: Request::new(()).into_parts().0,
            unknown: 0,
            untrusted: 0,
            proxied: 0,
            wants_pairs: forwarded == FORWARDED,
        }
    }

    /// The logged peer. Unless the file trusts that, a client that the server found behind it is better.
    pub(super) fn choose<'a>(&mut self, record: &'a Record) -> (Option<IpAddr>, &'a [u8]) {
        let logged = peer_of(record);
        let Some(peer) = logged.0 else {
            self.unknown += 1;
            return logged;
        };
        let is_silent = record.forwarded.is_empty() && record.resolved.is_empty();
        if is_silent && !is_internal(peer) {
            return logged;
        }
        if self.trusts(peer) {
            let is_unread = is_silent || (self.wants_pairs && !record.forwarded.contains(&b'='));
            self.proxied += u64::from(is_unread && is_internal(peer) && logged.1.is_empty());
            return logged;
        }
        if let found @ Some(_) = address(&record.resolved) {
            return (found, &[]);
        }
        // A server that has replaced its peer by the client logs that in both places.
        let mut entries = record.forwarded.split(|&byte| byte == b',');
        self.untrusted +=
            u64::from(!is_silent && !entries.any(|entry| entry.trim_ascii() == record.peer));
        logged
    }

    fn trusts(&mut self, peer: IpAddr) -> bool {
        let peer = SocketAddr::new(peer, 0);
        *self.probe.extensions.get_or_insert(peer) = peer;
        self.client_ip.is_from_trusted_proxy(&self.probe)
    }
}
