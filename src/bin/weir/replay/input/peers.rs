//! Finding each request's peer, and signs that the configuration and the log disagree about proxies.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::{HeaderName, HeaderValue, Request, header::FORWARDED, request::Parts};
use tower_weir::{Key, key::ClientIp};

use crate::replay::{
    record::{Record, address, is_internal},
    traffic::peer_of,
};
use crate::view::words::excerpt;

pub(in crate::replay) struct Peers {
    client_ip: ClientIp,
    /// A dummy request, used to ask `client_ip` about a peer.
    probe: Parts,
    /// Whether the rules read `for=192.0.2.1`, and not a bare address.
    wants_pairs: bool,
    /// Whether the configuration lists its proxies by address. With `trusted_hops`, every peer is trusted.
    names_proxies: bool,
    pub(in crate::replay) unknown: u64,
    /// The number of requests with a forwarded-for list that the rules will ignore, as its
    /// peer is not trusted.
    pub(in crate::replay) untrusted: u64,
    /// The number of requests from a trusted proxy that name no client in a form that the rules can read.
    pub(in crate::replay) proxied: u64,
}

impl Peers {
    pub(super) fn new(client_ip: ClientIp, forwarded: &HeaderName) -> Self {
        let mut this = Self {
            names_proxies: false,
            client_ip,
            probe: Request::new(()).into_parts().0,
            unknown: 0,
            untrusted: 0,
            proxied: 0,
            wants_pairs: forwarded == FORWARDED,
        };
        this.names_proxies =
            !this.client_ip.trusts_no_one() && !this.trusts(Ipv4Addr::UNSPECIFIED.into());
        this
    }

    /// The peer that the rules are given, and its name if the log has no address for it. The request
    /// votes in `leader`, which is its log's.
    pub(super) fn choose<'a>(
        &mut self,
        record: &'a Record,
        leader: &mut Leader,
    ) -> (Option<IpAddr>, &'a [u8]) {
        let chosen = self.best(record);
        if let Some(peer) = chosen.0.filter(|_| leader.wants_sample()) {
            self.set_peer(peer);
            let list =
                HeaderValue::from_bytes(&record.forwarded).unwrap_or(HeaderValue::from_static(""));
            self.probe
                .headers
                .insert(self.client_ip.header_name(), list);
            let client = self.client_ip.address(&self.probe).unwrap_or(peer);
            let name = || match chosen.1 {
                [_, ..] if client == peer => excerpt(&String::from_utf8_lossy(chosen.1)),
                _ => client.to_string(),
            };
            leader.vote(self.client_ip.key_of(client), name);
        }
        chosen
    }

    /// The logged peer, unless the configuration does not trust it and the server logged a client
    /// behind it. Then that client is used.
    fn best<'a>(&mut self, record: &'a Record) -> (Option<IpAddr>, &'a [u8]) {
        let logged = peer_of(record);
        let Some(peer) = logged.0 else {
            self.unknown += 1;
            return logged;
        };
        let is_silent = record.forwarded.is_empty() && record.resolved.is_empty();
        let may_be_proxy = self.names_proxies || is_internal(peer);
        if is_silent && !may_be_proxy {
            return logged;
        }
        if self.trusts(peer) {
            let is_unread = is_silent || (self.wants_pairs && !record.forwarded.contains(&b'='));
            self.proxied += u64::from(is_unread && may_be_proxy && logged.1.is_empty());
            return logged;
        }
        if let found @ Some(_) = address(&record.resolved) {
            return (found, &[]);
        }
        // A server that replaces its peer's address with the client's logs that address both as the
        // peer and in the list. Such a request is not counted as untrusted.
        let mut entries = record.forwarded.split(|&byte| byte == b',');
        self.untrusted +=
            u64::from(!is_silent && !entries.any(|entry| entry.trim_ascii() == record.peer));
        logged
    }

    fn trusts(&mut self, peer: IpAddr) -> bool {
        self.set_peer(peer);
        self.client_ip.is_from_trusted_proxy(&self.probe)
    }

    fn set_peer(&mut self, peer: IpAddr) {
        let peer = SocketAddr::new(peer, 0);
        *self.probe.extensions.get_or_insert(peer) = peer;
    }
}

/// Finds the client that sent a majority of the requests, if any did, by running the Boyer-Moore
/// majority vote on a sample.
#[derive(Default)]
pub(in crate::replay) struct Leader {
    requests: u64,
    votes: u64,
    /// The leading client, its name, and its votes minus those for all other clients since it took the lead.
    candidate: Option<(Key, String, u64)>,
}

impl Leader {
    /// With fewer requests than this, one dominant client is no sign that the log was misread.
    const LEAST: u64 = 20;
    /// Every request votes, up to this many requests.
    const UNSAMPLED: u64 = 1_000;
    /// After `UNSAMPLED`, one request in this many votes. It is a prime, so that clients that take
    /// turns are all sampled.
    const STRIDE: u64 = 31;

    fn wants_sample(&mut self) -> bool {
        self.requests += 1;
        self.requests <= Self::UNSAMPLED || self.requests.is_multiple_of(Self::STRIDE)
    }

    fn vote(&mut self, key: Key, name: impl FnOnce() -> String) {
        let weight = if self.requests <= Self::UNSAMPLED {
            1
        } else {
            Self::STRIDE
        };
        self.votes += weight;
        match &mut self.candidate {
            Some((leader, _, lead)) if *leader == key => *lead += weight,
            Some((.., lead)) if *lead >= weight => *lead -= weight,
            candidate => *candidate = Some((key, name(), weight)),
        }
    }

    /// The name of a client that sent at least 90% of the requests. A client with under 80%
    /// is never returned.
    pub(in crate::replay) fn has_nearly_all(&self) -> Option<&str> {
        let (_, name, lead) = self.candidate.as_ref()?;
        (self.votes >= Self::LEAST && 5 * lead >= 4 * self.votes).then_some(name)
    }
}
