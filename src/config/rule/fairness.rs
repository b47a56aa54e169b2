//! How a rule shares its limit among tenants.

use std::collections::HashMap;

use super::{Draft, RawRule, reads::Reads};
use crate::{
    Key, Quota,
    config::{
        key::KeySpec,
        problem::{At, Problem, forbid},
        secret,
    },
    rule::check_fair_quota,
};

impl RawRule {
    /// Applies `fair_by` and `weights`. `quotas` has the rule's own quotas and those of its tiers.
    pub(super) fn fairness(
        &self,
        mut draft: Draft,
        quotas: &[Quota],
        reads: &Reads,
    ) -> Result<Draft, Problem> {
        let Some(spec) = &reads.fair_by else {
            forbid(
                &[("weights", self.weights.is_some())],
                "weights are for fair shares; add `fair_by`, or remove this",
            )?;
            return Ok(draft);
        };
        if spec.is_global() {
            return Err(
                "that makes all clients one tenant; use what tells them apart, such as \"bearer\"",
            )
            .at("fair_by");
        }
        forbid(
            &[("block_for", self.block_for.is_some())],
            "one tenant's refusal would block them all; put the block in a rule keyed by tenant",
        )?;
        let check = |quota| check_fair_quota(quota, self.max_wait.is_some());
        quotas.iter().try_for_each(check).at("fair_by")?;

        let tenant = spec.extractor();
        let sentence = if self.shadow {
            "Fair shares start when it leaves shadow mode.".to_owned()
        } else {
            format!("Gives a fair share of that to {}.", spec.words())
        };
        draft = draft.with(|rule| rule.fair_by(move |it| tenant(it)), sentence);

        let weights = self.weights(spec).at("weights")?;
        if weights.is_empty() {
            return Ok(draft);
        }
        let sentence = format!(
            "Listed tenants ({}) have their own weights, and the rest have 1.",
            weights.len()
        );
        let tenant = spec.extractor();
        let weight = move |request: &_| {
            let listed = tenant(request).and_then(|tenant| weights.get(&tenant));
            listed.copied().unwrap_or(1)
        };
        Ok(draft.with(|rule| rule.weight(weight), sentence))
    }

    /// Errors leave the tenants out, as they may be secrets.
    fn weights(&self, spec: &KeySpec) -> Result<HashMap<Key, u32>, String> {
        let mut weights = HashMap::new();
        for (text, &weight) in self.weights.iter().flatten() {
            let tenant = spec.listed(&secret::expand(text)?, false)?;
            if weight == 0 {
                return Err("a weight is 0; use 1 or more".to_owned());
            }
            if weights.insert(tenant, weight).is_some() {
                return Err("two entries name the same tenant; keep one".to_owned());
            }
        }
        Ok(weights)
    }
}
