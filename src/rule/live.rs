//! A policy that can be replaced while requests read it.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use arc_swap::{ArcSwap, Guard};

use super::Policy;

/// Most layers never replace their rules, and those read the first policy with no atomic write.
pub(crate) struct LivePolicy<R> {
    first: Arc<Policy<R>>,
    replaced: AtomicBool,
    current: ArcSwap<Policy<R>>,
}

impl<R> LivePolicy<R> {
    pub(crate) fn new(policy: impl Into<Arc<Policy<R>>>) -> Self {
        let first = policy.into();
        Self {
            current: ArcSwap::new(first.clone()),
            first,
            replaced: AtomicBool::new(false),
        }
    }

    /// The policy in force. `guard` keeps it alive, if that is needed.
    #[inline]
    pub(crate) fn borrow<'a>(
        &'a self,
        guard: &'a mut Option<Guard<Arc<Policy<R>>>>,
    ) -> &'a Policy<R> {
        // Acquire pairs with the store in `replace`: the load then finds the new policy.
        if self.replaced.load(Ordering::Acquire) {
            guard.insert(self.current.load())
        } else {
            &self.first
        }
    }

    pub(crate) fn get(&self) -> Arc<Policy<R>> {
        self.current.load_full()
    }

    pub(crate) fn replace(&self, policy: Policy<R>) {
        self.current.store(Arc::new(policy));
        self.replaced.store(true, Ordering::Release);
    }
}
