//! A rule in force, and what it asks of a request.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicBool, Ordering},
};

use http::request::Parts;

use super::{Choices, MissingKey, Options, Rule, Select, Tier};
use crate::{
    Key, Overload, Priority, Quota, Reason, Refusal,
    algorithm::Take,
    http::peer,
    in_flight::Occupancy,
    store::{Action, Charge, RuleId, memory::Counter},
    telemetry::{RuleMetrics, Tally},
};

pub(crate) struct Active<R> {
    pub(super) rule: Rule<R>,
    pub(crate) terms: Arc<Terms>,
    /// The only quota, if the rule needs nothing but a request's key, cost and priority.
    pub(crate) counter: Option<Counter>,
    priority: Option<Select<R, Priority>>,
    missing_key: MissingKey,
    warned: AtomicBool,
}

/// What is needed of a rule after the request has been read.
pub(crate) struct Terms {
    pub(crate) id: Arc<RuleId>,
    pub(crate) options: Options,
    pub(crate) overload: Overload,
    pub(crate) limit: Limit,
    metrics: RuleMetrics,
}

#[derive(Clone)]
pub(crate) enum Limit {
    Quotas(Tier),
    InFlight(Arc<Occupancy>),
}

/// What one request asks of one rule.
pub(crate) struct Demand<'a> {
    pub(crate) key: &'a Key,
    pub(crate) cost: u64,
    pub(crate) priority: Priority,
}

impl<R> Active<R> {
    /// `layer` holds the choices that the rule leaves open.
    pub(super) fn new(rule: Rule<R>, limit: Limit, namespace: &str, layer: &Choices<R>) -> Self {
        let (options, choices) = (&rule.options, rule.choices.or(layer));
        // A closure or a table can leave any request out, so such a rule has a scope of its own.
        let is_selective = !rule.exempt.is_empty() || rule.cost.is_some() || rule.is_tiered();
        let scope = (
            &options.paths,
            &options.methods,
            is_selective.then_some(&options.name),
        );
        let id = RuleId::scoped(namespace, &options.name, scope);
        let counter = match options.quotas[..] {
            [quota] if !rule.is_tiered() && !options.shadow && !options.reads_response() => {
                Some(Counter::new(id.clone(), quota))
            }
            _ => None,
        };
        let mut overload = choices.overload.unwrap_or_default();
        // The layer's shedding does not reach a rule that blocks.
        overload.reserves = overload.reserves.filter(|_| options.block == 0);
        let terms = Terms {
            id,
            options: options.clone(),
            overload,
            limit,
            metrics: RuleMetrics::default(),
        };
        Self {
            rule,
            terms: Arc::new(terms),
            counter,
            priority: choices.priority,
            missing_key: choices.missing_key.unwrap_or_default(),
            warned: AtomicBool::new(false),
        }
    }

    /// The request's key. It is returned by itself, and then borrowed, because it is large to move.
    #[inline(always)]
    pub(crate) fn key(&self, request: &R) -> Option<Key> {
        (self.rule.key)(request)
    }

    #[inline(always)]
    pub(crate) fn exempts(&self, request: &R) -> bool {
        self.rule.exempt.iter().any(|exempt| exempt(request))
    }

    /// `None` if the rule does not apply. `head` is the request again, if it is HTTP.
    #[inline(always)]
    pub(crate) fn demand<'a>(
        &self,
        key: &'a Option<Key>,
        request: &R,
        head: Option<&Parts>,
    ) -> Result<Option<Demand<'a>>, Box<Refusal>> {
        static MISSING: LazyLock<Key> = LazyLock::new(Key::missing);
        let Rule { options, cost, .. } = &self.rule;
        let priority = self
            .priority
            .as_ref()
            .map_or(Priority::default(), |priority| priority(request));
        let key = match key {
            Some(key) => key,
            None if self.shares_missing_key(head, priority)? => &MISSING,
            None => return Ok(None),
        };
        let cost = cost
            .as_ref()
            .map_or(1, |cost| cost(request).max(options.adjust.is_some().into()));
        Ok((cost > 0).then_some(Demand {
            key,
            cost,
            priority,
        }))
    }

    #[cold]
    fn shares_missing_key(
        &self,
        head: Option<&Parts>,
        priority: Priority,
    ) -> Result<bool, Box<Refusal>> {
        let options = &self.rule.options;
        // Relaxed: it only keeps the warning from repeating.
        if self.missing_key != MissingKey::Skip && !self.warned.swap(true, Ordering::Relaxed) {
            let cause = match head.map(peer) {
                Some(None) => {
                    "The server recorded no peer address. For a key by address, serve the app with \
                     `into_make_service_with_connect_info::<SocketAddr>()`."
                }
                Some(Some(_)) => {
                    "The header is missing, or the layer that sets the key runs after this one."
                }
                None => "The key closure returned `None`.",
            };
            tracing::warn!(rule = options.name, policy = ?self.missing_key, "A request has no rate limit key. {cause}");
        }
        if self.missing_key == MissingKey::Refuse {
            self.terms.refuse(false, priority);
            if !options.shadow {
                return Err(Refusal::bare(&self.terms.id, Reason::MissingKey, false).into());
            }
        }
        Ok(self.missing_key == MissingKey::Share)
    }

    /// The tier that replaces the rule's own quotas for this request, if any.
    pub(crate) fn tier(&self, request: &R, key: &Key) -> Option<Tier> {
        self.rule
            .tier
            .as_ref()
            .and_then(|tier| tier(request))
            .or_else(|| self.terms.listed_tier(key))
    }
}

impl Terms {
    pub(crate) fn listed_tier(&self, key: &Key) -> Option<Tier> {
        self.options.table.as_ref()?.get(key)
    }

    #[inline]
    pub(crate) fn take(&self, demand: &Demand<'_>, quota: &Quota) -> Take {
        Take {
            block: self.options.block,
            ..Take::new(demand.cost, quota, &self.overload, demand.priority)
        }
    }

    /// One charge for each of `tier`'s quotas.
    pub(crate) fn charges(
        &self,
        tier: &Tier,
        key: &Key,
        action: impl Fn(&Quota) -> Action,
    ) -> impl Iterator<Item = Charge> {
        (0..).zip(&tier.quotas).map(move |(index, quota)| Charge {
            rule: self.id.clone(),
            index,
            key: key.clone(),
            quota: *quota,
            action: action(quota),
        })
    }

    /// Counts a refusal, and says how it reads. One that can never succeed is the client's fault,
    /// not load.
    pub(crate) fn refuse(&self, can_retry: bool, priority: Priority) -> Reason {
        let (reason, tally) = if self.overload.sheds() && can_retry {
            (Reason::Shed, Tally::Shed)
        } else {
            (Reason::OverLimit, Tally::Rejected)
        };
        let shadow = self.options.shadow;
        self.count(if shadow { Tally::WouldRefuse } else { tally }, priority);
        reason
    }

    #[inline]
    pub(crate) fn count(&self, tally: Tally, priority: Priority) {
        self.metrics.count(&self.id.name, tally, priority);
        if !matches!(tally, Tally::Allowed | Tally::Delayed) {
            self.log(tally, priority);
        }
    }

    #[inline(never)]
    fn log(&self, outcome: Tally, priority: Priority) {
        tracing::debug!(
            rule = self.id.name,
            ?outcome,
            ?priority,
            "over a rate limit"
        );
    }
}
