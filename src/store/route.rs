//! Which of a store's servers a request depends on.

/// Requests with the same route fail together, so each route has its own breaker.
///
/// It is `pub` only to appear in a hidden method of [`Store`](super::Store), and cannot be named
/// outside the crate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Route(u64);

#[cfg(feature = "redis")]
impl Route {
    /// Each of `servers` is a hash. Their order, and repeats among them, make no difference.
    pub(crate) fn through(servers: impl Iterator<Item = u64>) -> Self {
        let mut servers: smallvec::SmallVec<[u64; 4]> = servers.collect();
        servers.sort_unstable();
        servers.dedup();
        Self(servers.into_iter().fold(0, u64::wrapping_add))
    }
}
