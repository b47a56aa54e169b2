//! Where counters live, and how to keep them somewhere else.
//!
//! Most users only pass a [`MemoryStore`](crate::MemoryStore) or a `RedisStore` to
//! [`RateLimitLayer::store`](crate::RateLimitLayer::store). This module is for writing another.
//! A store loads each charge's [`State`], calls [`settle`] and saves the result, all in one atomic
//! step:
//!
//! ```
//! use std::{collections::HashMap, sync::Mutex};
//! use tower_weir::{Clock, store::{self, Answer, Charge, State, Store}};
//!
//! #[derive(Default)]
//! struct MapStore {
//!     clock: Clock,
//!     states: Mutex<HashMap<(String, Vec<u8>), State>>,
//! }
//!
//! impl Store for MapStore {
//!     fn apply(&self, charges: &[Charge]) -> Answer {
//!         let mut map = self.states.lock().unwrap();
//!         let names: Vec<_> = charges.iter().map(|c| (c.counter(), c.key().to_bytes())).collect();
//!         let mut states: Vec<_> = names.iter().map(|n| map.remove(n).unwrap_or_default()).collect();
//!         let verdict = store::settle(charges, &mut states, self.clock.now());
//!         map.extend(names.into_iter().zip(states));
//!         Answer::ready(Ok(verdict))
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! store::conformance::run(MapStore::default()).await.unwrap();
//! # }
//! ```
//!
//! A real store also forgets each state at its [`expires_at`](State::expires_at). The repository's
//! `docs/own-store.md` has the rest, with an example for a store that offers only compare-and-swap.

mod answer;
mod charge;
pub mod conformance;
#[cfg(any(feature = "postgres-no-provider", feature = "redis-tls-no-provider"))]
mod crypto;
mod encoding;
pub(crate) mod failure;
mod id;
mod mark;
pub(crate) mod memory;
mod outcome;
mod padded;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod route;
mod settle;
mod siblings;
#[cfg(any(feature = "postgres-no-provider", feature = "sqlite"))]
pub(crate) mod sql;
mod state;
mod step;
pub(crate) mod take;
mod verdict;

use std::{sync::Arc, time::Duration};

use self::failure::Outbox;
pub use self::{
    answer::{Answer, StoreError},
    charge::Charge,
    settle::settle,
    state::State,
    verdict::Verdict,
};
pub(crate) use self::{
    answer::{Pending, Reply},
    charge::RuleId,
    id::StoreId,
    mark::Mark,
    outcome::{Keeper, Nearest, Outcome},
    padded::{Padded, Width},
    route::Route,
    siblings::SIBLINGS,
    step::{Action, Refund, Step},
    verdict::Source,
};
use crate::{Clock, Error, Quota};

/// Keeps counters, and decides all of a request's charges together.
///
/// Deadlines and the [failure policy](crate::OnFailure) are applied around any store, so an
/// implementation only reports its errors.
pub trait Store: Send + Sync + 'static {
    /// Applies `charges` in one atomic step: all of them, or none if any is refused.
    ///
    /// No two charges name the same counter and key. A step that may have run must not be run again. If
    /// the step fails and is known to have changed nothing, say so with [`StoreError::not_applied`].
    fn apply(&self, charges: &[Charge]) -> Answer;

    /// The clock that delayed requests wait on.
    fn clock(&self) -> Clock {
        Clock::default()
    }

    /// How long a request waits for an answer, unless the [failure policy](crate::OnFailure) says
    /// otherwise. The default is 100 ms.
    ///
    /// A store that can take longer than that when it is merely busy must override this. Otherwise
    /// the failure policy admits requests that the store would have refused.
    fn deadline(&self) -> Duration {
        Duration::from_millis(100)
    }

    /// Says at set-up whether the store, as configured, can serve `quota` in the way it promises.
    ///
    /// If this returns an error, a layer logs it and carries on, but a configuration file is rejected.
    fn supports(&self, quota: &Quota) -> Result<(), Error> {
        let _ = quota;
        Ok(())
    }

    /// Identifies the servers that a request depends on. The return type cannot be named outside
    /// this crate.
    #[doc(hidden)]
    fn __weir_route(&self, _: &[Charge]) -> Route {
        Route::default()
    }

    /// Identifies stores that hold the same counters. The return type cannot be named outside this crate.
    #[doc(hidden)]
    fn __weir_id(&self) -> Option<StoreId> {
        None
    }

    /// The queue of corrections that all users of this store share. The return type cannot be named
    /// outside this crate.
    #[doc(hidden)]
    fn __weir_outbox(&self) -> Option<Arc<Outbox>> {
        None
    }

    /// Starts to give back any tokens that the store has leased.
    #[doc(hidden)]
    fn __weir_return_leases(&self) {}
}

impl<S: Store + ?Sized> Store for Arc<S> {
    fn apply(&self, charges: &[Charge]) -> Answer {
        (**self).apply(charges)
    }

    fn clock(&self) -> Clock {
        (**self).clock()
    }

    fn deadline(&self) -> Duration {
        (**self).deadline()
    }

    fn supports(&self, quota: &Quota) -> Result<(), Error> {
        (**self).supports(quota)
    }

    fn __weir_route(&self, charges: &[Charge]) -> Route {
        (**self).__weir_route(charges)
    }

    fn __weir_id(&self) -> Option<StoreId> {
        (**self).__weir_id().or(Some(StoreId::of(self)))
    }

    fn __weir_outbox(&self) -> Option<Arc<Outbox>> {
        (**self).__weir_outbox()
    }

    fn __weir_return_leases(&self) {
        (**self).__weir_return_leases();
    }
}
