//! What a request costs under a rule.

use super::{Draft, RawRule, statuses::Statuses};
use crate::{
    Rule,
    config::{
        key::{claim_in_words, header_reference},
        problem::{At, Problem, choose, forbid},
        value::Text,
    },
    error::Quoted,
    http::field,
    key::ClientIp,
};

impl RawRule {
    pub(super) fn cost(&self, mut draft: Draft, client_ip: &ClientIp) -> Result<Draft, Problem> {
        if let Some(Text(text)) = &self.cost {
            draft = match header_reference(text).at("cost")? {
                Some(name) => {
                    let claim = claim_in_words(&name, client_ip);
                    let sentence = format!("The cost is {claim} 1.");
                    let client_ip = client_ip.clone();
                    let cost = move |request: &_| {
                        client_ip
                            .is_from_trusted_proxy(request)
                            .then(|| field::whole_number(&request.headers, &name))
                            .flatten()
                            .unwrap_or(1)
                    };
                    draft.with(|rule| rule.cost(cost), sentence)
                }
                None => {
                    let hint = |_| {
                        format!(
                            "{} is not a cost; write a whole number, or \"header:NAME\"",
                            Quoted(text)
                        )
                    };
                    let cost: u64 = text.trim().parse().map_err(hint).at("cost")?;
                    draft.with(
                        |rule| rule.cost(move |_| cost),
                        format!("A request costs {cost}."),
                    )
                }
            };
        }
        if let Some(list) = &self.count_statuses {
            forbid(
                &[("count_statuses", self.adjust.is_some())],
                "`adjust` is set too, and each decides what a response costs; keep one",
            )?;
            let statuses = Statuses::parse(list).at("count_statuses")?;
            let sentence = format!("Only responses of {statuses} count; any other is refunded.");
            let counts = move |status| statuses.contains(status);
            return Ok(draft.with(|rule| rule.count_statuses(counts), sentence));
        }
        let Some(adjust) = &self.adjust else {
            return Ok(draft);
        };
        Ok(match header_reference(adjust).at("adjust")? {
            Some(name) => {
                let sentence = format!("The response's {name} sets the final cost.");
                draft.with(
                    |rule| {
                        rule.adjust(move |response, cost| {
                            field::whole_number(&response.headers, &name).unwrap_or(cost)
                        })
                    },
                    sentence,
                )
            }
            None => {
                choose(adjust, &[("count-only-failures", ()), ("header:NAME", ())]).at("adjust")?;
                draft.with(
                    Rule::count_only_failures,
                    "Only responses of 400 and above, and gRPC errors, count.",
                )
            }
        })
    }
}
