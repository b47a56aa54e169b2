//! Telling stores apart.

use std::sync::Arc;

/// Equal for stores that hold the same counters.
// It must be `pub` to appear in the `Store` trait, and is left out of reach to keep that method ours.
#[allow(unreachable_pub)]
#[derive(Debug, PartialEq, Eq)]
pub struct StoreId(String);

impl StoreId {
    /// For a store whose clones share `shared`.
    pub(super) fn of<T: ?Sized>(shared: &Arc<T>) -> Self {
        Self(format!("{:p}", Arc::as_ptr(shared).cast::<()>()))
    }

    /// For a store in a server. The address is only compared, never shown.
    #[cfg(any(
        feature = "redis",
        feature = "postgres-no-provider",
        feature = "sqlite"
    ))]
    pub(super) fn at(address: &str) -> Self {
        Self(address.to_owned())
    }
}
