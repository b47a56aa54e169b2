//! What a request costs under a rule.

use http::{HeaderName, response};

use super::{Draft, RawRule, statuses::Statuses};
use crate::{
    Rule,
    config::{
        key::claim_in_words,
        part::header_reference,
        problem::{At, Problem, choose, forbid},
        value::{List, Text},
    },
    error::Quoted,
    http::field,
    key::ClientIp,
};

impl RawRule {
    /// The cost, if it is the same for every request.
    pub(super) fn fixed_cost(&self) -> Option<u64> {
        self.cost.as_ref()?.0.trim().parse().ok()
    }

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
                            .then(|| field::cost(&request.headers, &name))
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
                    let sentence = match cost == 0
                        && (self.adjust.is_some() || self.count_statuses.is_some())
                    {
                        true => "A request costs 1, which is the least under a rule that adjusts."
                            .to_owned(),
                        false => format!("A request costs {cost}."),
                    };
                    draft.with(|rule| rule.cost(move |_| cost), sentence)
                }
            };
        }
        let statuses = self
            .count_statuses
            .as_ref()
            .map(Statuses::parse)
            .transpose()
            .at("count_statuses")?;
        if let Some(statuses) = &statuses {
            draft.words.push(format!(
                "Only responses of {statuses} count; any other is refunded."
            ));
        }
        let counts = move |status| statuses.as_ref().is_none_or(|it| it.contains(status));
        let Some(adjust) = &self.adjust else {
            if self.count_statuses.is_some() {
                draft.rule = draft.rule.count_statuses(counts);
            }
            return Ok(draft);
        };
        Ok(match Adjust::parse(adjust).at("adjust")? {
            Adjust::OnlyFailures => {
                forbid(
                    &[("count_statuses", self.count_statuses.is_some())],
                    "`adjust` is set too, and each decides which responses count; keep one",
                )?;
                draft.with(
                    Rule::count_only_failures,
                    "Only responses of 400 and above, and gRPC errors, count.",
                )
            }
            Adjust::Header(name) => {
                let sentence = format!("The response's {name} sets the final cost.");
                let cost = move |response: &response::Parts, estimate| match counts(response.status)
                {
                    true => field::cost(&response.headers, &name).unwrap_or(estimate),
                    false => 0,
                };
                draft.with(|rule| rule.adjust(cost), sentence)
            }
            #[cfg(feature = "body-cost")]
            Adjust::Sources(sources) => {
                let words: Vec<_> = sources.iter().map(ToString::to_string).collect();
                let sentence = format!("The final cost is {}.", words.join(", plus "));
                draft.with(
                    |rule| rule.count_statuses(counts).adjust_from(sources),
                    sentence,
                )
            }
        })
    }
}

/// The value of `adjust`.
pub(super) enum Adjust {
    OnlyFailures,
    Header(HeaderName),
    #[cfg(feature = "body-cost")]
    Sources(Vec<crate::CostSource>),
}

impl Adjust {
    pub(super) fn parse(List(list): &List) -> Result<Self, String> {
        if let [only] = &list[..] {
            if let Some(name) = header_reference(only)? {
                return Ok(Self::Header(name));
            }
            let options = [
                "count-only-failures",
                "bytes",
                "header:NAME",
                "body:PATH",
                "trailer:NAME",
            ];
            let options = options.map(|it| (it, it == options[0]));
            if !only.contains(':') && choose(only, &options)? {
                return Ok(Self::OnlyFailures);
            }
        }
        Self::sources(list)
    }

    #[cfg(feature = "body-cost")]
    fn sources(list: &[String]) -> Result<Self, String> {
        let sources: Result<Vec<_>, crate::Error> = list.iter().map(|it| it.parse()).collect();
        let checked = sources.and_then(|it| crate::http::cost::Sources::check(&it).map(|()| it));
        checked.map(Self::Sources).map_err(|it| it.to_string())
    }

    #[cfg(not(feature = "body-cost"))]
    fn sources(_: &[String]) -> Result<Self, String> {
        Err("give one header, or enable the `body-cost` feature for anything more".to_owned())
    }
}
