//! A rule in force, and what it reads from a request.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use http::request::Parts;

use super::{Limit, Local, MissingKey, Rule, Select, Tier, choices::Choices};
use crate::{
    Key, Priority,
    fair::Tenant,
    http::{filter::Filter, is_preflight, missing_key::Cause},
    store::RuleId,
};

/// A rule with its layer's choices filled in.
pub(crate) struct ActiveRule<R> {
    pub(super) rule: Rule<R>,
    pub(super) filter: Option<Filter>,
    pub(crate) limit: Arc<Limit>,
    priority: Option<Select<R, Priority>>,
    missing_key: MissingKey,
    warned: AtomicBool,
}

impl<R> ActiveRule<R> {
    /// `layer` holds the choices that the rule leaves open.
    pub(super) fn new(
        rule: Rule<R>,
        filter: Option<Filter>,
        local: &Local,
        namespace: &str,
        layer: &Choices<R>,
    ) -> Self {
        let (options, choices) = (&rule.options, rule.choices.or(layer));
        let id = |name: &str| match options.is_cap() {
            true => RuleId::of_cap(namespace, name),
            false => RuleId::new(namespace, name),
        };
        let mut overload = choices.overload.unwrap_or_default();
        // The layer's delay does not reach a cap.
        if options.is_cap() && rule.choices.overload.is_none() {
            overload.max_wait = 0;
        }
        let limit = Limit::new(id, options, local, overload, choices.max_pause);
        Self {
            rule,
            filter,
            limit: Arc::new(limit),
            priority: choices.priority,
            missing_key: choices.missing_key.unwrap_or_default(),
            warned: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(crate) fn exempts(&self, request: &R) -> bool {
        self.rule.exempt.iter().any(|exempt| exempt(request))
    }

    #[inline]
    pub(crate) fn key(&self, request: &R) -> Option<Key> {
        (self.rule.key)(request)
    }

    #[inline]
    pub(crate) fn priority(&self, request: &R) -> Priority {
        (self.priority.as_ref()).map_or(Priority::default(), |priority| priority(request))
    }

    #[inline]
    pub(crate) fn cost(&self, request: &R) -> u64 {
        let Rule { options, cost, .. } = &self.rule;
        (cost.as_ref()).map_or(1, |cost| cost(request).max(options.adjust.is_some().into()))
    }

    /// `None` unless the rule is fair, and enforced.
    #[inline]
    pub(crate) fn tenant(&self, request: &R) -> Option<Tenant> {
        let Rule {
            tenant,
            weight,
            options,
            ..
        } = &self.rule;
        let tenant = tenant.as_ref().filter(|_| !options.shadow)?;
        let weight = weight.as_ref().map_or(1, |weight| weight(request));
        Some(Tenant::new(
            &tenant(request).unwrap_or_else(Key::missing),
            weight,
        ))
    }

    /// The tier that the rule's closure chooses.
    #[inline]
    pub(crate) fn chosen_tier(&self, request: &R) -> Option<Tier> {
        self.rule.tier.as_ref().and_then(|tier| tier(request))
    }

    /// What to do with a request that has no key. `head` is the request, if it is HTTP.
    #[cold]
    pub(crate) fn missing_key(&self, head: Option<&Parts>) -> MissingKey {
        if head.is_some_and(is_preflight) {
            return MissingKey::Skip;
        }
        let options = &self.rule.options;
        // Relaxed: it only keeps the warning from repeating.
        if self.missing_key != MissingKey::Skip && !self.warned.swap(true, Ordering::Relaxed) {
            let cause = match (head, &options.http_key) {
                (Some(head), Some(key)) => Cause::find(head, &**key),
                _ => Cause::Closure,
            };
            tracing::warn!(rule = options.name, policy = ?self.missing_key, "A request has no rate limit key. {cause}");
        }
        self.missing_key
    }
}
