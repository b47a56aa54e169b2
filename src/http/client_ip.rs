//! Finding the client's address behind proxies.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use http::{HeaderName, header::FORWARDED, request::Parts};
use ipnet::{IpNet, Ipv4Net};

use super::{field::header_name, forwarded};
use crate::{Error, Key, error::Quoted};

/// How to find a client's address.
///
/// By default it is the peer's, and forwarding headers are ignored. With trusted proxies, the one
/// configured header is walked from the right, past those proxies. An entry that is not an address
/// stops the walk at the proxy that wrote it.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer, key::ClientIp};
///
/// let client = ClientIp::new().trusted_proxies(["10.0.0.0/8", "127.0.0.1"])?;
/// let layer = RateLimitLayer::new(Quota::per_second(10), client.key());
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientIp {
    trust: Trust,
    header: HeaderName,
    ipv4_mask: u32,
    ipv6_mask: u128,
    /// For forwarding headers from peers that are not trusted.
    untrusted_peers: Search,
    /// For other forwarding headers from trusted proxies that leave out the configured one.
    silent_proxies: Search,
}

/// A search for a forwarding header that is being ignored. It ends at the first, or after 10,000 requests, so
/// that a server which has no proxy does not search for ever.
#[derive(Clone, Debug)]
struct Search(Arc<AtomicU32>);

impl Search {
    fn new() -> Self {
        Self(Arc::new(AtomicU32::new(10_000)))
    }

    // Relaxed, here and below: the count only decides whether to log.
    #[inline]
    fn goes_on(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }

    /// The request's forwarding header, if it is the first to have one.
    fn find<'a>(&self, request: &'a Parts, configured: &HeaderName) -> Option<&'a HeaderName> {
        let names = [
            configured.as_str(),
            "x-forwarded-for",
            "forwarded",
            "x-real-ip",
            "cf-connecting-ip",
            "true-client-ip",
        ];
        let found = (request.headers.keys()).find(|name| names.contains(&name.as_str()));
        let next = |left: u32| left.checked_sub(if found.is_some() { left.max(1) } else { 1 });
        let counted = (self.0).fetch_update(Ordering::Relaxed, Ordering::Relaxed, next);
        found.filter(|_| counted.is_ok())
    }
}

#[derive(Clone, Debug)]
enum Trust {
    Networks(Vec<IpNet>),
    Hops(usize),
}

impl ClientIp {
    /// Trusts no proxy, and masks IPv6 to /56.
    pub fn new() -> Self {
        Self {
            trust: Trust::Hops(0),
            header: HeaderName::from_static("x-forwarded-for"),
            ipv4_mask: u32::MAX,
            ipv6_mask: !(u128::MAX >> 56),
            untrusted_peers: Search::new(),
            silent_proxies: Search::new(),
        }
    }

    /// Trusts the proxies in these networks, each a CIDR or a single address.
    ///
    /// # Errors
    ///
    /// If one is neither.
    pub fn trusted_proxies(
        self,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        Ok(Self {
            trust: Trust::Networks(parse_networks(networks)?),
            ..self
        })
    }

    /// Trusts the nearest `hops` proxies, whatever their addresses.
    ///
    /// Use this only where clients cannot reach the server except through them.
    pub fn trusted_hops(self, hops: usize) -> Self {
        Self {
            trust: Trust::Hops(hops),
            ..self
        }
    }

    /// The header that the proxies write: `X-Forwarded-For` by default, `Forwarded`, or one with a
    /// single address, such as `CF-Connecting-IP`. No other is read.
    ///
    /// # Errors
    ///
    /// If `name` is not a header name.
    pub fn header(self, name: &str) -> Result<Self, Error> {
        Ok(Self {
            header: header_name(name)?,
            ..self
        })
    }

    /// How many leading bits of an IPv4 address make one client. The default is all 32; with 24, a
    /// client gains nothing by moving within its network, and its neighbours share its quota.
    ///
    /// # Errors
    ///
    /// If `bits` is not 1 to 32.
    pub fn ipv4_prefix(self, bits: u8) -> Result<Self, Error> {
        if !(1..=32).contains(&bits) {
            return Err(Error::new(format!(
                "the IPv4 prefix is /{bits}; use 1 to 32, such as 24"
            )));
        }
        Ok(Self {
            ipv4_mask: u32::MAX << (32 - bits),
            ..self
        })
    }

    /// How many leading bits of an IPv6 address make one client. Providers commonly give each
    /// customer a /56, the default.
    ///
    /// # Errors
    ///
    /// If `bits` is not 1 to 128.
    pub fn ipv6_prefix(self, bits: u8) -> Result<Self, Error> {
        if !(1..=128).contains(&bits) {
            return Err(Error::new(format!(
                "the IPv6 prefix is /{bits}; use 1 to 128, such as 56 or 64"
            )));
        }
        Ok(Self {
            ipv6_mask: u128::MAX << (128 - bits),
            ..self
        })
    }

    /// The client's whole address.
    #[inline]
    pub fn address(&self, request: &Parts) -> Option<IpAddr> {
        let peer = peer(request);
        if self.trusts(peer, 0) {
            return self.walk(request, peer);
        }
        if peer.is_some() && self.untrusted_peers.goes_on() {
            self.search_for_proxy(request);
        }
        peer
    }

    #[cold]
    fn search_for_other_header(&self, request: &Parts) {
        let configured = &self.header;
        if !request.headers.contains_key(configured)
            && let Some(header) = self.silent_proxies.find(request, configured)
        {
            tracing::warn!(
                "A trusted proxy sent the header {header}, but not {configured}, so all clients behind it \
                 share one quota. If the proxy sets {header} itself, name that in `ClientIp::header`, or in \
                 the file's `forwarded_header`."
            );
        }
    }

    #[cold]
    fn search_for_proxy(&self, request: &Parts) {
        if let Some(header) = self.untrusted_peers.find(request, &self.header) {
            tracing::warn!(
                "A request has the header {header}, but its peer is not a trusted proxy, so all \
                 clients behind that peer share one quota. If it is your proxy, add its address to \
                 `trusted_proxies`."
            );
        }
    }

    fn walk(&self, request: &Parts, peer: Option<IpAddr>) -> Option<IpAddr> {
        let lines = request.headers.get_all(&self.header).into_iter().rev();
        let standard = self.header == FORWARDED;
        let entries = lines.flat_map(|line| forwarded::from_the_right(line.as_bytes(), standard));
        let mut client = peer;
        for (hop, address) in entries.map_while(|entry| entry).enumerate() {
            client = Some(address);
            if !self.trusts(client, hop + 1) {
                break;
            }
        }
        if client == peer && self.silent_proxies.goes_on() {
            self.search_for_other_header(request);
        }
        client
    }

    /// Whether the request came straight from a trusted proxy, whose other headers can be believed.
    pub fn is_from_trusted_proxy(&self, request: &Parts) -> bool {
        self.trusts(peer(request), 0)
    }

    /// The header that the proxies write.
    pub fn header_name(&self) -> &HeaderName {
        &self.header
    }

    /// Whether no forwarding header is ever believed.
    pub fn trusts_no_one(&self) -> bool {
        match &self.trust {
            Trust::Hops(hops) => *hops == 0,
            Trust::Networks(networks) => networks.is_empty(),
        }
    }

    #[inline]
    fn trusts(&self, address: Option<IpAddr>, hop: usize) -> bool {
        match &self.trust {
            Trust::Hops(hops) => hop < *hops,
            Trust::Networks(networks) => contains(networks, address),
        }
    }

    /// The key for `address`, as a [`Handle`](crate::Handle) needs it.
    #[inline]
    pub fn key_of(&self, address: IpAddr) -> Key {
        match address.to_canonical() {
            IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits() & self.ipv4_mask).into(),
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & self.ipv6_mask).into(),
        }
    }

    /// How many leading bits of `address` make one client.
    #[cfg(feature = "sidecar")]
    pub(crate) fn prefix_of(&self, address: IpAddr) -> u32 {
        match address.to_canonical() {
            IpAddr::V4(_) => self.ipv4_mask.count_ones(),
            IpAddr::V6(_) => self.ipv6_mask.count_ones(),
        }
    }

    /// The key extractor.
    pub fn key(&self) -> impl Fn(&Parts) -> Option<Key> + Clone + Send + Sync + use<> {
        let this = self.clone();
        move |request| Some(this.key_of(this.address(request)?))
    }

    /// A test for clients in these networks, for [`Rule::exempt`](crate::Rule::exempt).
    ///
    /// # Errors
    ///
    /// If one is not a CIDR or an address.
    pub fn within<I>(
        &self,
        networks: I,
    ) -> Result<impl Fn(&Parts) -> bool + Clone + Send + Sync + use<I>, Error>
    where
        I: IntoIterator<Item: AsRef<str>>,
    {
        let (this, networks) = (self.clone(), parse_networks(networks)?);
        Ok(move |request: &Parts| contains(&networks, this.address(request)))
    }
}

impl Default for ClientIp {
    fn default() -> Self {
        Self::new()
    }
}

/// The address at the other end of the connection, if the server recorded it.
#[inline]
pub(crate) fn peer(request: &Parts) -> Option<IpAddr> {
    socket_address(request).map(|address| address.ip().to_canonical())
}

#[inline]
fn socket_address(request: &Parts) -> Option<&SocketAddr> {
    let extensions = &request.extensions;
    let plain = || extensions.get::<SocketAddr>();
    #[cfg(feature = "axum")]
    let plain = || {
        use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
        let mock = || {
            extensions
                .get::<MockConnectInfo<SocketAddr>>()
                .map(|info| &info.0)
        };
        extensions
            .get::<ConnectInfo<SocketAddr>>()
            .map(|info| &info.0)
            .or_else(plain)
            .or_else(mock)
    };
    plain()
}

fn contains(networks: &[IpNet], address: Option<IpAddr>) -> bool {
    address.is_some_and(|address| networks.iter().any(|network| network.contains(&address)))
}

fn parse_networks(
    networks: impl IntoIterator<Item = impl AsRef<str>>,
) -> Result<Vec<IpNet>, Error> {
    networks
        .into_iter()
        .map(|text| parse_network(text.as_ref().trim()))
        .collect()
}

fn parse_network(text: &str) -> Result<IpNet, Error> {
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| {
            Error::new(format!(
                "{} is not a network; write a CIDR such as \"10.0.0.0/8\", or one address",
                Quoted(text)
            ))
        })?;
    // Addresses are compared in their IPv4 form, so a mapped network must be too.
    let unmapped = match network {
        IpNet::V6(v6) => v6
            .addr()
            .to_ipv4_mapped()
            .zip(v6.prefix_len().checked_sub(96)),
        IpNet::V4(_) => None,
    };
    Ok(unmapped
        .and_then(|(address, bits)| Ipv4Net::new(address, bits).ok())
        .map_or(network, IpNet::V4))
}
