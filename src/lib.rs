//! Rate limiting for [tower] and [axum]: reject, delay or shed, in memory or across servers.
//!
//! ```
//! use std::time::Duration;
//! use axum::{Router, http::Method, routing::{get, post}};
//! use tower_weir::{Overload, Priority, Quota, RateLimitLayer, key};
//!
//! # async fn handler() {}
//! // Five tries a minute for each address, then 429.
//! let login = RateLimitLayer::new(Quota::per_minute(5).sliding_log(), key::client_ip());
//!
//! // Fifty a second, evenly spaced. A request waits up to two seconds for its turn.
//! let export = RateLimitLayer::new(Quota::per_second(50).leaky_bucket(100), key::global())
//!     .overload(Overload::delay(Duration::from_secs(2)));
//!
//! // Near the limit, reads get 503 and writes still pass.
//! let search = RateLimitLayer::new(Quota::per_second(1_000), key::global())
//!     .overload(Overload::shed())
//!     .priority(|req| if req.method == Method::GET { Priority::Low } else { Priority::Critical });
//!
//! let app: Router = Router::new()
//!     .route("/login", post(handler).layer(login))
//!     .route("/export", get(handler).layer(export))
//!     .route("/search", get(handler).post(handler).layer(search));
//! ```
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | Start from a whole example | The recipes, in the repository's `docs/recipes.md` |
//! | Limit a service | [`RateLimitLayer`] |
//! | Choose a rate and an algorithm | [`Quota`] |
//! | Tell clients apart | [`key`] |
//! | Reject, delay or shed | [`Overload`] |
//! | Combine limits, routes, tiers and costs | [`Rule`] |
//! | Share a limit fairly among tenants | [`Rule::fair_by`] |
//! | Cap requests in flight | [`InFlight`] |
//! | Change limits while running, or show usage | [`Handle`] |
//! | Charge a cost that is known late | [`Receipt`] |
//! | Log what each rule did | [`Report`] |
//! | Pace a client such as reqwest | [`outbound`] |
//! | Limit anything else | [`Limiter`] |
//! | Test on a controlled clock | [`ManualClock`], [`Clock`] |
//! | Keep counters elsewhere | [`store`], [`OnFailure`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` (default) | Reads axum's peer address, matched route and original URI |
//! | `calendar` | Months, billing cycles and local days: `Quota::per_month` and the like |
//! | `body-cost` | `CostSource`: true costs from a response's body, such as a model's tokens |
//! | `serde` | `Serialize` for [`Usage`] and [`Decision`] |
//! | `sqlite`, `postgres` | `SqlStore`, for counts that survive a restart |
//! | `redis` | `RedisStore`, for one limit across many servers |
//! | `redis-tls` | `rediss://` URLs, by rustls |
//! | `postgres-no-provider`, `redis-tls-no-provider` | The same without aws-lc-rs, for an app whose rustls runs on another provider |
//! | `config` | The `config` module: rules from a TOML file or any serde format |
//! | `metrics` | Counters, gauges and histograms through the `metrics` facade |
//! | `sidecar` | The `weir` binary, the same limiter as a reverse proxy, or as a service for gateways |
//!
//! [tower]: https://docs.rs/tower
//! [axum]: https://docs.rs/axum

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each module builds on those above it. `docs/architecture.md` gives the reasons.
mod error;
mod sync;
mod throttle;
mod time;

mod clock;
mod decision;
mod identity;
mod overload;
mod quota;
mod rule_outcome;

mod algorithm;
mod telemetry;

pub mod store;

mod fair;

mod in_flight;
mod report;

mod refusal;
mod usage;

mod limiter;

mod http;

mod rule;

mod admission;

mod body;
mod call;
pub mod future;
mod handle;
mod service;
mod shared;

mod layer;

pub mod outbound;

#[cfg(feature = "config")]
pub mod config;

#[cfg(feature = "sidecar")]
#[doc(hidden)]
#[path = "sidecar/mod.rs"]
pub mod __sidecar;

#[cfg(feature = "body-cost")]
pub use self::http::cost::CostSource;
#[cfg(feature = "redis")]
pub use self::store::redis::{RedisCredentials, RedisStore, RedisStoreBuilder};
#[cfg(any(feature = "postgres-no-provider", feature = "sqlite"))]
pub use self::store::sql::SqlStore;
pub use self::{
    admission::{Hold, Receipt},
    body::ResponseBody,
    clock::{Clock, ManualClock},
    decision::Decision,
    error::Error,
    handle::Handle,
    http::{headers::Headers, key, not_served::NotServed},
    identity::Key,
    in_flight::InFlight,
    layer::RateLimitLayer,
    limiter::Limiter,
    overload::{Overload, Priority},
    quota::Quota,
    refusal::{Reason, Refusal},
    report::{Report, Ruling},
    rule::{MissingKey, Rule, Tier, TierTable},
    rule_outcome::RuleOutcome,
    service::RateLimit,
    store::{
        failure::OnFailure,
        memory::{MemoryStore, MemoryStoreBuilder},
    },
    usage::Usage,
};

/// Compiles and runs the Rust in the README and the manual.
#[cfg(all(doctest, feature = "axum", feature = "sidecar"))]
mod manual {
    macro_rules! pages {
        ($($name:ident: $path:literal,)+) => {$(
            #[doc = include_str!(concat!("../", $path))]
            struct $name;
        )+};
    }

    pages! {
        Readme: "README.md",
        Algorithms: "docs/algorithms.md",
        Architecture: "docs/architecture.md",
        Billing: "docs/billing.md",
        Callers: "docs/callers.md",
        Configuration: "docs/configuration.md",
        Envoy: "docs/envoy.md",
        Formats: "docs/formats.md",
        ForwardAuth: "docs/forward-auth.md",
        Fairness: "docs/fairness.md",
        Guarantees: "docs/guarantees.md",
        Keys: "docs/keys.md",
        Metrics: "docs/metrics.md",
        Migrating: "docs/migrating.md",
        Modes: "docs/modes.md",
        Operating: "docs/operating.md",
        Outages: "docs/outages.md",
        Overload: "docs/overload.md",
        OwnStore: "docs/own-store.md",
        Performance: "docs/performance.md",
        Recipes: "docs/recipes.md",
        Redis: "docs/redis.md",
        Replay: "docs/replay.md",
        Rules: "docs/rules.md",
        Sidecar: "docs/sidecar.md",
        Sql: "docs/sql.md",
        Stores: "docs/stores.md",
        Tested: "docs/tested.md",
        Tokens: "docs/tokens.md",
    }
}
