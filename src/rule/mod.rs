//! Rules: a match, a key, quotas, a cost and a response.

mod active;
mod check;
mod choices;
mod limit;
mod live;
mod local;
mod namespace;
mod policy;
mod tier;
mod tier_table;

use std::{fmt, sync::Arc, time::Duration};

use http::{Method, StatusCode, request::Parts, response};

#[cfg(feature = "config")]
pub(crate) use self::check::{check_fair_quota, check_name};
use self::choices::Choices;
pub(crate) use self::{
    active::ActiveRule,
    check::unknown,
    limit::Limit,
    live::LivePolicy,
    local::{Fair, Local},
    namespace::Namespace,
    policy::{Common, Policy},
};
pub use self::{choices::MissingKey, tier::Tier, tier_table::TierTable};
use crate::{
    InFlight, Key, Overload, Priority, Quota,
    http::filter::Scope,
    time::{self, Micros},
};

type Select<R, T> = Arc<dyn Fn(&R) -> T + Send + Sync>;
pub(crate) type Adjust = Arc<dyn Fn(&response::Parts, u64) -> u64 + Send + Sync>;

/// One limit in a layer: which requests it matches, whose quota they spend, how much, and what
/// happens when it runs out.
///
/// Every rule that matches a request applies to it, all or nothing: a refused request is charged on
/// none. Names and paths are checked by
/// [`RateLimitLayer::from_rules`](crate::RateLimitLayer::from_rules).
///
/// ```
/// use std::time::Duration;
/// use http::Method;
/// use tower_weir::{Quota, RateLimitLayer, Rule, key};
///
/// let layer = RateLimitLayer::from_rules([
///     Rule::new("login", Quota::per_minute(5).sliding_log(), key::client_ip())
///         .path("/login")
///         .methods([Method::POST])
///         .count_only_failures()
///         .block_for(Duration::from_secs(600)),
///     Rule::new("api", Quota::per_minute(100), key::bearer_token())
///         .quota(Quota::per_second(5))
///         .path("/api/{*rest}"),
/// ])?;
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[must_use]
pub struct Rule<R = Parts> {
    pub(crate) options: Options,
    key: Select<R, Option<Key>>,
    exempt: Vec<Select<R, bool>>,
    tier: Option<Select<R, Option<Tier>>>,
    cost: Option<Select<R, u64>>,
    tenant: Option<Select<R, Option<Key>>>,
    weight: Option<Select<R, u32>>,
    choices: Choices<R>,
}

/// The part of a rule that does not depend on the type of request.
#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) name: String,
    scope: Scope,
    /// The key closure again, if it reads HTTP, to find out why a request has no key.
    http_key: Option<Select<Parts, Option<Key>>>,
    pub(crate) quotas: Vec<Quota>,
    in_flight: Option<InFlight>,
    pub(crate) table: Option<TierTable>,
    pub(crate) has_tier_closure: bool,
    is_fair: bool,
    block: Micros,
    pub(crate) shadow: bool,
    pub(crate) adjust: Option<Adjust>,
    /// With these, there is also an `adjust`.
    #[cfg(feature = "body-cost")]
    sources: Option<Vec<crate::CostSource>>,
    /// The longest pause that a provider can ask for. 0 ignores it.
    max_pause: Micros,
    #[cfg(feature = "sidecar")]
    pub(crate) observer: Option<Arc<dyn crate::__sidecar::Observer>>,
}

impl Options {
    #[inline]
    pub(crate) fn is_cap(&self) -> bool {
        self.in_flight.is_some()
    }

    fn reads_response(&self) -> bool {
        self.adjust.is_some() || self.max_pause > 0
    }
}

impl Rule {
    /// A rule that gives each key `quota`, on every request.
    ///
    /// Counters belong to the name, and clients see it in refusals. It is 1 to 64 printable ASCII
    /// characters.
    pub fn new(
        name: impl Into<String>,
        quota: Quota,
        key: impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    ) -> Self {
        Self::for_service(name, quota, key).for_http()
    }

    /// A rule that caps each key's requests in flight.
    ///
    /// Under its own [`Overload::delay`], a request waits for a place: highest priority first, then in
    /// order. A delay that is set on the layer does not reach it. [`Tier::in_flight`] gives a client a cap of
    /// its own.
    pub fn in_flight(
        name: impl Into<String>,
        cap: InFlight,
        key: impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
    ) -> Self {
        Self::from_options(
            Options {
                name: name.into(),
                in_flight: Some(cap),
                ..Options::default()
            },
            key,
        )
        .for_http()
    }

    fn for_http(mut self) -> Self {
        self.options.http_key = Some(self.key.clone());
        self
    }

    /// Matches only this path, in axum's syntax: `/users/{id}`, `/api/{*rest}`. Call it again for
    /// more paths, which share the counters.
    ///
    /// Write the whole path, even under a nested router. Other spellings of it match too, such as
    /// `/login/`, `//login`, `/%6cogin` and `/a/../login`.
    pub fn path(mut self, pattern: impl Into<String>) -> Self {
        self.options.scope.paths.push(pattern.into());
        self
    }

    /// Leaves out this path, in the syntax of [`path`](Self::path). Call it again for more.
    ///
    /// A request is left out only if every server would read its path as one of these. So neither
    /// `/static/../admin` nor `/admin/../static/x` is left out by `/static/{*rest}`.
    pub fn exempt_path(mut self, pattern: impl Into<String>) -> Self {
        self.options.scope.exempt_paths.push(pattern.into());
        self
    }

    /// Matches paths and exempt paths in any letter case, for a server that routes `/LOGIN` as it
    /// does `/login`.
    pub fn ignore_path_case(mut self) -> Self {
        self.options.scope.ignore_path_case = true;
        self
    }

    /// Matches only this host, in any letter case and on any port. Call it again for more hosts,
    /// which share the counters.
    ///
    /// `*.api.example` matches every name under `api.example`, at any depth, but not that name itself.
    pub fn host(mut self, pattern: impl Into<String>) -> Self {
        self.options.scope.hosts.push(pattern.into());
        self
    }

    /// Matches only these methods. `GET` covers `HEAD`.
    pub fn methods(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.options.scope.methods.extend(methods);
        self
    }

    /// Sets the true cost once the response is known, given its head and what was charged.
    ///
    /// The difference is refunded, or charged even if it overdraws the quota. At least 1 is charged
    /// up front, so that a client that is out of quota is refused. A request that was
    /// [not served](crate::NotServed) is refunded without asking.
    ///
    /// A rule has one adjustment, so this, [`count_statuses`](Self::count_statuses) and
    /// [`count_only_failures`](Self::count_only_failures) replace each other.
    pub fn adjust(
        mut self,
        cost: impl Fn(&response::Parts, u64) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.options.adjust = Some(Arc::new(cost));
        self
    }

    /// Sets the true cost to the sum of `sources`, which are read from the response as it passes on.
    ///
    /// ```
    /// use tower_weir::{CostSource, Quota, Rule, key};
    ///
    /// let tokens = Rule::new("tokens", Quota::per_minute(90_000), key::bearer_token())
    ///     .cost(|_| 2_000)
    ///     .adjust_from([CostSource::body("usage.total_tokens")?])
    ///     .count_statuses(|status| status.is_success());
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    ///
    /// It is settled when the body ends or is dropped. If no figure has come by then, the cost is the
    /// estimate or one for each event streamed, whichever is more. [`adjust`](Self::adjust) and its shorthands
    /// come first: if they make the request free, it stays so.
    ///
    /// Bodies in gzip and deflate are read too. If a source is in the body, only gzip is left in
    /// the request's `Accept-Encoding`. A rule can have up to 8 sources.
    #[cfg(feature = "body-cost")]
    pub fn adjust_from(mut self, sources: impl IntoIterator<Item = crate::CostSource>) -> Self {
        self.options.sources = Some(sources.into_iter().collect());
        (self.options.adjust).get_or_insert_with(|| Arc::new(|_, cost| cost));
        self
    }

    /// Counts a request only if `counts` is true of its response's status, and refunds the others.
    ///
    /// ```
    /// # use tower_weir::{Quota, Rule, key};
    /// // This form answers a wrong password with 303, and a right one with 302.
    /// let login = Rule::new("login", Quota::per_minute(5), key::client_ip())
    ///     .count_statuses(|status| status == 303 || status.is_client_error());
    /// ```
    pub fn count_statuses(
        self,
        counts: impl Fn(StatusCode) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.adjust(move |response, cost| if counts(response.status) { cost } else { 0 })
    }

    /// Refunds every request whose status is below 400, unless it is a gRPC error.
    ///
    /// Requests are charged first, so parallel guesses at a password cannot outrun the limit. Only
    /// the response's head is read, so a gRPC call that fails after sending it is refunded.
    ///
    /// A form that answers a wrong password with 200 or a redirect is never limited by this. Use
    /// [`count_statuses`](Self::count_statuses) or [`adjust`](Self::adjust) for one.
    pub fn count_only_failures(self) -> Self {
        self.adjust(|response, cost| {
            let grpc_status = response.headers.get("grpc-status");
            let failed =
                response.status.as_u16() >= 400 || grpc_status.is_some_and(|code| code != "0");
            if failed { cost } else { 0 }
        })
    }

    /// For outbound calls: when the provider answers 429 or 503 with `Retry-After`, sends nothing
    /// more on that key until then, for at most `max_pause`.
    ///
    /// Requests that are waiting get new slots, within their `max_wait`. The provider's response is
    /// passed on, not retried.
    pub fn obey_retry_after(mut self, max_pause: Duration) -> Self {
        self.options.max_pause = time::span(max_pause);
        self
    }
}

impl<R> Rule<R> {
    /// Like [`Rule::new`], for a service whose request is not HTTP.
    pub fn for_service(
        name: impl Into<String>,
        quota: Quota,
        key: impl Fn(&R) -> Option<Key> + Send + Sync + 'static,
    ) -> Self {
        Self::from_options(
            Options {
                name: name.into(),
                quotas: vec![quota],
                ..Options::default()
            },
            key,
        )
    }

    fn from_options(
        options: Options,
        key: impl Fn(&R) -> Option<Key> + Send + Sync + 'static,
    ) -> Self {
        Self {
            options,
            key: Arc::new(key),
            exempt: Vec::new(),
            tier: None,
            cost: None,
            tenant: None,
            weight: None,
            choices: Choices::default(),
        }
    }

    /// Adds a quota on the same key, with another period. All of them hold.
    pub fn quota(mut self, quota: Quota) -> Self {
        self.options.quotas.push(quota);
        self
    }

    /// Chooses the quotas for each request. `None` means the table's, or else the rule's own.
    ///
    /// A key has one count, which moves from tier to tier. So choose by who the client is, and give
    /// different kinds of request different rules.
    pub fn tier(mut self, tier: impl Fn(&R) -> Option<Tier> + Send + Sync + 'static) -> Self {
        self.tier = Some(Arc::new(tier));
        self.options.has_tier_closure = true;
        self
    }

    /// Looks up the quotas by the rule's key. A key that is not there gets the rule's own.
    pub fn tier_table(mut self, table: &TierTable) -> Self {
        self.options.table = Some(table.clone());
        self
    }

    /// Sets the tokens that each request spends. The default is 1, and 0 is free.
    pub fn cost(self, cost: impl Fn(&R) -> u64 + Send + Sync + 'static) -> Self {
        Self {
            cost: Some(Arc::new(cost)),
            ..self
        }
    }

    /// Shares each key's quotas, or its cap, fairly among tenants.
    ///
    /// A tenant that asks for less than its share gets all of it, and the others split the rest,
    /// however much they send. One that is alone can use everything. Requests with no tenant count as
    /// one tenant. A client that can invent tenants gets a share for each, so name them by something
    /// that has been verified.
    ///
    /// ```
    /// use tower_weir::{Quota, RateLimitLayer, Rule, key};
    ///
    /// let upstream = Rule::new("upstream", Quota::per_second(100), key::global())
    ///     .fair_by(key::bearer_token())
    ///     .weight(|req| if req.uri.path().starts_with("/pro/") { 3 } else { 1 });
    /// let layer = RateLimitLayer::from_rules([upstream])?;
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    ///
    /// The rule's quotas must be buckets. A tier's window or log is enforced, but not shared out.
    pub fn fair_by(mut self, tenant: impl Fn(&R) -> Option<Key> + Send + Sync + 'static) -> Self {
        self.tenant = Some(Arc::new(tenant));
        self.options.is_fair = true;
        self
    }

    /// Sets the size of a tenant's share under [`fair_by`](Self::fair_by), relative to the others'.
    /// The default is 1, and 0 counts as 1.
    pub fn weight(mut self, weight: impl Fn(&R) -> u32 + Send + Sync + 'static) -> Self {
        self.weight = Some(Arc::new(weight));
        self
    }

    /// Leaves out the requests for which `test` is true. It can be called more than once.
    ///
    /// For networks, pass [`ClientIp::within`](crate::key::ClientIp::within).
    pub fn exempt(mut self, test: impl Fn(&R) -> bool + Send + Sync + 'static) -> Self {
        self.exempt.push(Arc::new(test));
        self
    }

    /// Sets the response to overload. The default is the layer's, or else to reject.
    pub fn overload(mut self, overload: Overload) -> Self {
        self.choices.overload = Some(overload);
        self
    }

    /// Ranks requests for [`Overload::shed`], and for a cap's queue. The default is the layer's, or
    /// else [`Priority::Normal`].
    pub fn priority(mut self, priority: impl Fn(&R) -> Priority + Send + Sync + 'static) -> Self {
        self.choices.priority = Some(Arc::new(priority));
        self
    }

    /// Shuts a key out for at least this long after a refusal. Retries do not extend it.
    ///
    /// The block ends early if a request that helped to cause it is refunded. So six right passwords
    /// at once, under a limit of five failures, block no one.
    ///
    /// A rule that blocks cannot shed, as a low priority would shut out the higher ones.
    pub fn block_for(mut self, time: Duration) -> Self {
        self.options.block = time::span(time);
        self
    }

    /// Counts and reports, but refuses and delays nothing, and has no effect on other rules.
    ///
    /// It sees the requests that the other rules admit. Those it would refuse are logged at `debug`
    /// level and counted in the metrics. When it goes live, its counts carry over and its blocks do not.
    pub fn shadow(mut self) -> Self {
        self.options.shadow = true;
        self
    }

    /// Sets what happens to a request that has no key. A CORS preflight that has none skips the rule.
    pub fn missing_key(mut self, missing_key: MissingKey) -> Self {
        self.choices.missing_key = Some(missing_key);
        self
    }

    /// The rule's name.
    pub fn name(&self) -> &str {
        &self.options.name
    }

    /// The rule's own quotas, in the order they were given. A cap on requests in flight has none.
    pub fn quotas(&self) -> &[Quota] {
        &self.options.quotas
    }

    /// Whether it is in [shadow mode](Self::shadow).
    pub fn is_shadow(&self) -> bool {
        self.options.shadow
    }

    fn is_tiered(&self) -> bool {
        self.tier.is_some() || self.options.table.is_some()
    }
}

impl<R> Clone for Rule<R> {
    fn clone(&self) -> Self {
        Self {
            options: self.options.clone(),
            key: self.key.clone(),
            exempt: self.exempt.clone(),
            tier: self.tier.clone(),
            cost: self.cost.clone(),
            tenant: self.tenant.clone(),
            weight: self.weight.clone(),
            choices: self.choices.clone(),
        }
    }
}

impl<R> fmt::Debug for Rule<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options {
            name,
            scope,
            quotas,
            in_flight,
            ..
        } = &self.options;
        f.debug_struct("Rule")
            .field("name", name)
            .field("hosts", &scope.hosts)
            .field("paths", &scope.paths)
            .field("exempt_paths", &scope.exempt_paths)
            .field("methods", &scope.methods)
            .field("quotas", quotas)
            .field("in_flight", in_flight)
            .field("overload", &self.choices.overload)
            .finish_non_exhaustive()
    }
}
