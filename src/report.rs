//! What each rule did with one request.

use std::{fmt, sync::Arc, time::Duration};

use crate::{Key, RuleOutcome, store::RuleId, time::Micros};

/// What each rule did with one request, for an access log or an audit.
///
/// A layer that [exposes it](crate::RateLimitLayer::expose_report) puts one in each response's
/// extensions, refusals included.
///
/// ```
/// use axum::{Router, middleware::map_response, response::Response};
/// use tower_weir::{Quota, RateLimitLayer, Report, key};
///
/// async fn log(response: Response) -> Response {
///     for ruling in response.extensions().get().map_or(&[][..], Report::rulings) {
///         println!("{}: {:?}", ruling.rule(), ruling.outcome());
///     }
///     response
/// }
///
/// let app: Router = Router::new()
///     .layer(RateLimitLayer::new(Quota::per_minute(5), key::client_ip()).expose_report())
///     .layer(map_response(log));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Report(pub(crate) Vec<Ruling>);

impl Report {
    /// One for each rule that applied. Under stacked layers, the innermost's come first.
    pub fn rulings(&self) -> &[Ruling] {
        &self.0
    }
}

/// What one rule did with one request.
#[derive(Clone)]
pub struct Ruling {
    pub(crate) rule: Arc<RuleId>,
    pub(crate) key: Key,
    pub(crate) cost: u64,
    pub(crate) outcome: Option<RuleOutcome>,
    pub(crate) delay: Micros,
}

impl Ruling {
    /// The rule's name.
    pub fn rule(&self) -> &str {
        &self.rule.name
    }

    /// Whose quota the request was counted against. It may be a secret.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The request's cost, with any adjustment that had been made by the time of the response.
    pub fn cost(&self) -> u64 {
        self.cost
    }

    /// `None` if another rule refused the request, or if this one is in shadow mode and a remote store
    /// had not answered by the time of the response.
    pub fn outcome(&self) -> Option<RuleOutcome> {
        self.outcome
    }

    /// How long the rule made the request wait or, in shadow mode, would have.
    pub fn delay(&self) -> Duration {
        Duration::from_micros(self.delay)
    }
}

impl fmt::Debug for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ruling")
            .field("rule", &self.rule())
            .field("cost", &self.cost)
            .field("outcome", &self.outcome)
            .field("delay", &self.delay())
            .finish_non_exhaustive()
    }
}
