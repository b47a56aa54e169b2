//! How a rule finds a client's tier.

use super::{Draft, RawRule, reads::Reads};
use crate::{
    Quota,
    config::{
        limit::{self, Kind},
        part::Part,
        problem::{At, Problem, forbid},
    },
};

impl RawRule {
    /// Adds the rule's tiers to `draft`, and also returns the quotas of all the tiers.
    pub(super) fn tiers(
        &self,
        mut draft: Draft,
        kind: Kind<'_>,
        reads: &Reads,
    ) -> Result<(Draft, Vec<Quota>), Problem> {
        forbid(
            &[("tier_by", reads.tier_by.is_some() && self.tier.is_empty())],
            "there is no tier to choose; add a [[rule.tier]], or remove this",
        )?;
        let by = match reads.tier_by.as_ref().map(|spec| &spec.parts[..]) {
            Some([Part::Global] | [_, _, ..]) => {
                Err("name one value that tells plans apart, such as \"jwt:plan\"").at("tier_by")?
            }
            parts => parts.and_then(<[_]>::first),
        };
        let spec = reads.tier_by.as_ref().unwrap_or(&reads.key);
        let listed = |text: &str| spec.listed(text, by.is_none() && reads.fallback_key.is_some());
        let who = if by.is_some() { "plans" } else { "clients" };
        let (table, quotas, sentences) =
            limit::table(&self.tier, kind, who, spec.is_host(), listed)?;
        if let Some(part) = by {
            let (client_ip, needs_proxy, ignore_case) = (
                reads.client_ip.clone(),
                part.is_hearsay(),
                self.ignore_key_case,
            );
            let (noun, find) = (
                part.noun(),
                part.look_up(move |key| table.get(&if ignore_case { key.folded() } else { key })),
            );
            let sentence = match (needs_proxy, client_ip.trusts_no_one()) {
                (false, _) => format!("The {noun} chooses the plan."),
                (true, false) => format!(
                    "The {noun} chooses the plan, if the request comes from a trusted proxy. That must remove any that a client sent."
                ),
                (true, true) => format!(
                    "Warning: the {noun} is believed only from a trusted proxy, and there is none, so no plan is ever chosen."
                ),
            };
            let tier = move |request: &_| {
                (!needs_proxy || client_ip.is_from_trusted_proxy(request)).then(|| find(request))?
            };
            draft = draft.with(|rule| rule.tier(tier), sentence);
        } else if !self.tier.is_empty() {
            draft.rule = draft.rule.tier_table(&table);
        }
        draft.words.extend(sentences);
        Ok((draft, quotas))
    }
}
