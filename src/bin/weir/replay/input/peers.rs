//! Whom each request comes from, and signs that the file and the log disagree about proxies.

use std::net::{IpAddr, SocketAddr};

use http::{Request, request::Parts};
use tower_weir::key::ClientIp;

use crate::replay::{
    record::{Record, address},
    traffic::peer_of,
};

pub(in crate::replay) struct Peers {
    client_ip: ClientIp,
    /// For asking `client_ip` about a peer.
    probe: Parts,
    pub(in crate::replay) unknown: u64,
    /// Requests with a forwarded-for list, which the rules will not believe.
    pub(in crate::replay) untrusted: u64,
}

impl Peers {
    pub(super) fn new(client_ip: ClientIp) -> Self {
        Self {
            client_ip,
            probe: Request::new(()).into_parts().0,
            unknown: 0,
            untrusted: 0,
        }
    }

    /// The logged peer. Unless the file trusts that, a client that the server found behind it is better.
    pub(super) fn choose<'a>(&mut self, record: &'a Record) -> (Option<IpAddr>, &'a [u8]) {
        let logged = peer_of(record);
        let Some(peer) = logged.0 else {
            self.unknown += 1;
            return logged;
        };
        if (record.forwarded.is_empty() && record.resolved.is_empty()) || self.trusts(peer) {
            return logged;
        }
        if let found @ Some(_) = address(&record.resolved) {
            return (found, &[]);
        }
        // A server that has replaced its peer by the client logs that in both places.
        let mut entries = record.forwarded.split(|&byte| byte == b',');
        self.untrusted += u64::from(!entries.any(|entry| entry.trim_ascii() == record.peer));
        logged
    }

    fn trusts(&mut self, peer: IpAddr) -> bool {
        let peer = SocketAddr::new(peer, 0);
        *self.probe.extensions.get_or_insert(peer) = peer;
        self.client_ip.is_from_trusted_proxy(&self.probe)
    }
}
