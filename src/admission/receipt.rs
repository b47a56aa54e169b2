//! A handler's hold on what its request was charged.

use std::{
    collections::HashSet,
    fmt,
    sync::{Arc, Weak},
};

use super::{
    bill::Bill,
    item::Item,
    places::{Place, PlaceClaim},
};
use crate::{Error, Usage, rule};

/// What a request was charged, for its handler to correct at any later time.
///
/// A layer that [exposes it](crate::RateLimitLayer::expose_receipt) puts one in each admitted
/// request's extensions. Clones are the same receipt. Under stacked layers it reaches the rules of all
/// that expose one, the innermost first.
///
/// ```
/// use axum::{Extension, Router, routing::post};
/// use tower_weir::{Quota, RateLimitLayer, Receipt, Rule, key};
///
/// async fn chat(Extension(receipt): Extension<Receipt>) -> &'static str {
///     receipt.settle("tokens", 9_000).expect("the layer has this rule");
///     "a long answer"
/// }
///
/// let tokens = Rule::new("tokens", Quota::per_minute(50_000), key::bearer_token()).cost(|_| 1_000);
/// let app: Router = Router::new()
///     .route("/chat", post(chat))
///     .layer(RateLimitLayer::from_rules([tokens])?.expose_receipt());
/// # Ok::<(), tower_weir::Error>(())
/// ```
///
/// No method waits, so all of them work in `Drop`. A remote store is told in the background, and
/// [`Handle::flush`](crate::Handle::flush) waits for that.
#[derive(Clone)]
pub struct Receipt(Arc<Inner>);

struct Inner {
    /// The names of the layer's rules that have quotas.
    rules: Arc<HashSet<String>>,
    bill: Option<Arc<Bill>>,
    /// The request's permits for as long as it is in flight, and what they were for.
    permits: Option<(Weak<[Place]>, Vec<PlaceClaim>)>,
    outer: Option<Receipt>,
}

/// Keeps a request in flight until it is dropped. [`Receipt::hold`] makes one.
#[must_use = "the request leaves its caps when this is dropped"]
pub struct Hold {
    _permits: Vec<Arc<[Place]>>,
}

impl Receipt {
    pub(super) fn new(
        rules: Arc<HashSet<String>>,
        bill: Option<Arc<Bill>>,
        permits: Option<&Arc<[Place]>>,
        outer: Option<Self>,
    ) -> Self {
        let claims = |permits: &[Place]| permits.iter().map(Place::claim).collect();
        Self(Arc::new(Inner {
            rules,
            bill,
            permits: permits.map(|permits| (Arc::downgrade(permits), claims(permits))),
            outer,
        }))
    }

    /// Sets the request's true cost under `rule`. The last call wins, also over
    /// [`Rule::adjust`](crate::Rule::adjust).
    ///
    /// More than was charged is spent at once, even if that overdraws the quota. Less is refunded as
    /// far as it still counts, so a late refund never enlarges the next window.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name. One that did not apply to this request is no error.
    pub fn settle(&self, rule: &str, cost: u64) -> Result<(), Error> {
        if let Some(bill) = self.bill_for(rule)? {
            bill.settle(rule, cost);
        }
        Ok(())
    }

    /// Where this request's key stands with each of its quotas under `rule`, longest period first. It makes
    /// no call to the store, so a handler can use it to give notice that a plan is nearly used up.
    ///
    /// The figures are from when the request was admitted, with its own cost as it has been
    /// [settled](Self::settle) so far. There are none if the rule did not count the request, as under an
    /// unlimited tier or at a cost of 0.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name.
    pub fn usage(&self, rule: &str) -> Result<Vec<Usage>, Error> {
        let mut items = self
            .bill_for(rule)?
            .into_iter()
            .flat_map(|bill| bill.items());
        let item = items.find(|item| item.limit.options.name == rule);
        Ok(item.map(Item::usage).unwrap_or_default())
    }

    /// Forgets what this request's key has spent under `rule`, and lifts any block, as after a
    /// successful login.
    ///
    /// # Errors
    ///
    /// If no rule with quotas has that name. One that did not apply to this request is no error.
    pub fn reset(&self, rule: &str) -> Result<(), Error> {
        if let Some(bill) = self.bill_for(rule)? {
            bill.reset(rule);
        }
        Ok(())
    }

    /// Keeps the request's place under every cap on requests in flight, as for a WebSocket, whose
    /// response ends at the handshake.
    ///
    /// Call it before responding. After that the place has been given up, and is taken again even if
    /// the cap is full.
    pub fn hold(&self) -> Hold {
        let held = |(permits, claims): &(Weak<[Place]>, Vec<PlaceClaim>)| {
            (permits.upgrade()).unwrap_or_else(|| claims.iter().map(PlaceClaim::force).collect())
        };
        let layers = self.layers().filter_map(|layer| layer.permits.as_ref());
        Hold {
            _permits: layers.map(held).collect(),
        }
    }

    fn layers(&self) -> impl Iterator<Item = &Inner> {
        std::iter::successors(Some(&*self.0), |layer| {
            layer.outer.as_ref().map(|outer| &*outer.0)
        })
    }

    fn bill_for(&self, rule: &str) -> Result<Option<&Arc<Bill>>, Error> {
        match self.layers().find(|layer| layer.rules.contains(rule)) {
            Some(layer) => Ok(layer.bill.as_ref()),
            None => Err(rule::unknown(rule)),
        }
    }
}

impl fmt::Debug for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receipt").finish_non_exhaustive()
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hold").finish_non_exhaustive()
    }
}
