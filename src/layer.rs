//! The layer, and how it is set up.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Response, request::Parts};
use tower_layer::Layer;

use crate::{
    Clock, Error, Handle, Headers, Key, MemoryStore, MissingKey, OnFailure, Overload, Priority,
    Quota, RateLimit, Refusal, Rule,
    http::style::Style,
    limiter::Backend,
    rule::{Common, LivePolicy, Namespace, Policy},
    shared::Shared,
    store::{RuleId, Store},
    time,
};

/// Rate-limits the service that it wraps.
///
/// A layer holds [rules](Rule) and a store. Its clones, and every service made from them, share
/// their counters. Layers built separately do not, unless they name the same store and namespace.
///
/// `R` is what the closures are given. For HTTP that is the request's head, the default, so the
/// type is written `RateLimitLayer`.
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use tower_weir::{Key, Overload, Quota, RateLimitLayer, key};
///
/// let paced = RateLimitLayer::new(Quota::per_second(50).leaky_bucket(100), key::global())
///     .overload(Overload::delay(Duration::from_secs(2)));
///
/// let app: Router = Router::new()
///     .route("/export", get(|| async { "data" }).layer(paced))
///     .layer(RateLimitLayer::new(Quota::per_second(10).burst(20), |req| {
///         req.headers.get("x-api-key").map(Key::from)
///     }));
/// ```
#[must_use]
pub struct RateLimitLayer<R = Parts> {
    shared: Arc<Shared<R>>,
    handle: Handle<R>,
}

impl RateLimitLayer {
    /// A layer with one rule, named `default`, that gives each key `quota`.
    ///
    /// It counts in a memory store of its own, and answers 429 when the quota is used up.
    pub fn new(quota: Quota, key: impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static) -> Self {
        let rule = Rule::new(RuleId::DEFAULT_NAME, quota, key);
        Self::with_policy(Policy::single(rule))
    }

    /// Chooses the headers that tell a client where it stands.
    pub fn headers(self, headers: Headers) -> Self {
        self.with_style(|style| style.headers = headers)
    }

    /// Adds a link to refusals, as `help`, where a client can ask for a higher limit.
    ///
    /// # Errors
    ///
    /// If the link is empty, over 2,048 bytes, or has characters that a URL must escape.
    pub fn help_link(self, link: &str) -> Result<Self, Error> {
        let mut style = Style::clone(&self.shared.style);
        style.set_help(link)?;
        Ok(self.with_style(|old| *old = style))
    }

    /// Changes or replaces the response to a refused request. The hook is given the usual one.
    ///
    /// ```
    /// # use tower_weir::{Quota, RateLimitLayer, key};
    /// let layer = RateLimitLayer::new(Quota::per_second(1), key::global()).on_refusal(
    ///     |_request, refusal, mut response| {
    ///         response.headers_mut().insert("content-type", "text/plain".parse().unwrap());
    ///         response.map(|_| refusal.to_string().into())
    ///     },
    /// );
    /// ```
    pub fn on_refusal(
        self,
        hook: impl Fn(&Parts, &Refusal, Response<Bytes>) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        self.with_style(|style| style.hook = Some(Arc::new(hook)))
    }

    /// Puts the [`Decision`](crate::Decision) in each admitted request's extensions, for handlers
    /// to read. A request that no quota counted has none, as under an unlimited tier, so take an
    /// `Option<Extension<Decision>>`.
    pub fn expose_decision(self) -> Self {
        self.with_style(|style| style.expose_decision = true)
    }

    /// Puts a [`Receipt`](crate::Receipt) in each admitted request's extensions, for handlers to
    /// settle its cost, reset its key or hold its place.
    pub fn expose_receipt(self) -> Self {
        self.with_style(|style| style.expose_receipt = true)
    }

    /// Puts a [`Report`](crate::Report) of what each rule did in each response's extensions.
    pub fn expose_report(self) -> Self {
        self.with_style(|style| style.expose_report = true)
    }

    fn with_style(self, change: impl FnOnce(&mut Style)) -> Self {
        self.rebuild(|shared| change(Arc::make_mut(&mut shared.style)))
    }
}

impl<R> RateLimitLayer<R> {
    /// Like [`new`](RateLimitLayer::new), for a service whose request is not HTTP.
    ///
    /// The service's error becomes a boxed error, which for a refused request is a [`Refusal`].
    ///
    /// ```
    /// use tower::{BoxError, Layer, ServiceExt, service_fn};
    /// use tower_weir::{Quota, RateLimitLayer, Refusal};
    ///
    /// struct Job { tenant: u64 }
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let service = RateLimitLayer::for_service(Quota::per_minute(1), |job: &Job| Some(job.tenant.into()))
    ///     .layer(service_fn(|_: Job| async { Ok::<_, BoxError>("done") }));
    ///
    /// assert!(service.clone().oneshot(Job { tenant: 7 }).await.is_ok());
    /// assert!(service.oneshot(Job { tenant: 7 }).await.unwrap_err().is::<Refusal>());
    /// # }
    /// ```
    pub fn for_service(
        quota: Quota,
        key: impl Fn(&R) -> Option<Key> + Send + Sync + 'static,
    ) -> Self {
        let rule = Rule::for_service(RuleId::DEFAULT_NAME, quota, key);
        Self::with_policy(Policy::single(rule))
    }

    /// A layer with any number of rules. Every rule that matches a request applies to it.
    ///
    /// # Errors
    ///
    /// If two rules share a name, or one has a bad name or path or contradicts itself.
    pub fn from_rules(rules: impl IntoIterator<Item = Rule<R>>) -> Result<Self, Error> {
        Policy::new(rules, None).map(Self::with_policy)
    }

    fn with_policy(policy: Policy<R>) -> Self {
        let shared = Arc::new(Shared {
            policy: LivePolicy::new(policy),
            backend: Backend::new(MemoryStore::new()),
            style: Arc::default(),
        });
        Self {
            handle: Handle::new(shared.clone()),
            shared,
        }
    }

    /// Sets [`Rule::overload`] for the rules that do not set their own. A cap on requests in flight
    /// ignores the wait, and a rule that blocks does not shed.
    pub fn overload(self, overload: Overload) -> Self {
        self.with_common(|common| common.choices.overload = Some(overload))
    }

    /// Sets [`Rule::priority`] for the rules that do not set their own.
    pub fn priority(self, priority: impl Fn(&R) -> Priority + Send + Sync + 'static) -> Self {
        self.with_common(|common| common.choices.priority = Some(Arc::new(priority)))
    }

    /// Sets [`Rule::missing_key`] for the rules that do not set their own.
    pub fn missing_key(self, missing_key: MissingKey) -> Self {
        self.with_common(|common| common.choices.missing_key = Some(missing_key))
    }

    /// Keeps the counters in `store`, under `namespace`.
    ///
    /// Rules of the same name in the same namespace share their counters, across layers and
    /// servers. Give each layer its own namespace, and its replicas the same one.
    pub fn store(self, namespace: &str, store: impl Store) -> Self {
        let (policy, namespace) = (
            self.shared.policy.get(),
            Namespace::new(namespace, store.__weir_id()),
        );
        let backend = Backend::new(store).with(|it| *it = self.shared.backend.settings);
        policy.quotas().for_each(|quota| backend.review(quota));
        let this = self.with_common(|common| common.namespace = namespace.clone());
        namespace.announce(policy.namespace());
        this.rebuild(|shared| shared.backend = backend)
    }

    /// Counts and waits on `clock`, in a new memory store. This is for tests. It and
    /// [`store`](Self::store) replace each other; a store of your own takes its clock from
    /// [`MemoryStore::builder`].
    pub fn clock(self, clock: impl Into<Clock>) -> Self {
        let store = MemoryStore::with_clock(clock.into());
        self.rebuild(|shared| {
            shared.backend = Backend::new(store).with(|it| *it = shared.backend.settings)
        })
    }

    /// Sets what happens when the store fails. The default is [`OnFailure::local`].
    pub fn on_failure(self, on_failure: OnFailure) -> Self {
        self.rebuild(|shared| shared.backend = shared.backend.with(|it| it.on_failure = on_failure))
    }

    /// Caps the requests that wait at once. The default is 32,768.
    ///
    /// A key gets another place only while it holds fewer than are free, so one key takes at most
    /// half. A request that finds no place is refused.
    pub fn max_waiters(self, max: usize) -> Self {
        self.rebuild(|shared| shared.backend = shared.backend.with(|it| it.max_waiters = Some(max)))
    }

    /// A handle on this layer, its clones and their services.
    ///
    /// Finish setting a layer up before you clone it. Until then, a handle can be taken at any point.
    /// A setting on one of several clones makes that a layer of its own, with a handle of its own:
    ///
    /// ```
    /// # use tower_weir::{Headers, Quota, RateLimitLayer, key};
    /// let layer = RateLimitLayer::new(Quota::per_second(10), key::global());
    /// let handle = layer.handle();
    /// let layer = layer.max_waiters(100);               // `handle` follows this setting
    /// let quiet = layer.clone().headers(Headers::None); // replacing rules by `handle` leaves `quiet` as it is
    /// ```
    pub fn handle(&self) -> Handle<R> {
        self.handle.clone()
    }

    pub(crate) fn with_max_pause(self, max_pause: Duration) -> Self {
        self.with_common(|common| common.choices.max_pause = time::span(max_pause))
    }

    fn with_common(self, change: impl FnOnce(&mut Common<R>)) -> Self {
        self.rebuild(|shared| shared.policy = LivePolicy::new(shared.policy.get().with(change)))
    }

    fn rebuild(self, change: impl FnOnce(&mut Shared<R>)) -> Self {
        let mut shared = Shared {
            policy: LivePolicy::new(self.shared.policy.get()),
            backend: self.shared.backend.clone(),
            style: self.shared.style.clone(),
        };
        change(&mut shared);
        let shared = Arc::new(shared);
        // One count is this layer's and one its handles'. Any other is a clone or a service.
        let handle = if Arc::strong_count(&self.shared) > 2 {
            Handle::new(shared.clone())
        } else {
            self.handle.follow(shared.clone());
            self.handle
        };
        Self { shared, handle }
    }
}

impl<S, R> Layer<S> for RateLimitLayer<R> {
    type Service = RateLimit<S, R>;

    fn layer(&self, inner: S) -> Self::Service {
        RateLimit::new(inner, self.shared.clone())
    }
}

impl<R> Clone for RateLimitLayer<R> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            handle: self.handle.clone(),
        }
    }
}

impl<R> fmt::Debug for RateLimitLayer<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let policy = self.shared.policy.get();
        f.debug_struct("RateLimitLayer")
            .field("rules", &policy.rules().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
