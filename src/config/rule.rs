//! One `[[rule]]`: from its fields to a [`Rule`] and a description.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName, Method};
use serde::Deserialize;

use super::{
    key::{Extractor, KeySpec, header_reference},
    limit::{self, RawTier, Shape},
    problem::{At, Problem, choose, forbid},
    store::StoreSettings,
    value::{List, Span, Text},
};
use crate::{
    InFlight, MissingKey, Overload, Priority, Rule,
    error::Quoted,
    http::{headers, routes::Routes},
    key::{self, ClientIp},
    rule::check_name,
    time::{self, InWords},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule")]
pub(super) struct RawRule {
    pub(super) name: String,
    path: Option<String>,
    methods: Option<List>,
    exempt: Option<List>,
    key: Option<List>,
    fallback_key: Option<List>,
    missing_key: Option<String>,
    limit: Option<List>,
    algorithm: Option<String>,
    burst: Option<u32>,
    buckets: Option<u32>,
    #[serde(default)]
    tier: Vec<RawTier>,
    max_in_flight: Option<u32>,
    min_in_flight: Option<u32>,
    cost: Option<Text>,
    adjust: Option<String>,
    overload: Option<String>,
    max_wait: Option<Span>,
    priority: Option<String>,
    reserve: Option<BTreeMap<String, u8>>,
    block_for: Option<Span>,
    obey_retry_after: Option<Span>,
    #[serde(default)]
    shadow: bool,
}

/// A rule under construction, and the sentences that describe it.
struct Draft {
    rule: Rule,
    words: Vec<String>,
}

impl Draft {
    fn with(mut self, change: impl FnOnce(Rule) -> Rule, sentence: impl Into<String>) -> Self {
        self.words.push(sentence.into());
        Self {
            rule: change(self.rule),
            ..self
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Response {
    Reject,
    Delay,
    Shed,
}

impl RawRule {
    pub(super) fn check(
        &self,
        client_ip: &ClientIp,
        store: &StoreSettings,
    ) -> Result<(Rule, String), Problem> {
        check_name(&self.name).at("name")?;
        let draft = self.limit(client_ip, store)?;
        let draft = self.scope(draft, client_ip)?;
        let draft = self.cost(draft, client_ip)?;
        let Draft { rule, words } = self.response(draft, client_ip)?;
        Ok((
            rule,
            format!("Rule {}:\n  {}", Quoted(&self.name), words.join("\n  ")),
        ))
    }

    fn key(&self, client_ip: &ClientIp) -> Result<(KeySpec, Extractor, String), Problem> {
        let spec = self
            .key
            .as_ref()
            .map_or(Ok(KeySpec::ip()), KeySpec::parse)
            .at("key")?;
        let (first, words) = (spec.extractor(client_ip), spec.words());
        let Some(fallback) = &self.fallback_key else {
            return Ok((spec, first, words));
        };
        let fallback = KeySpec::parse(fallback).at("fallback_key")?;
        let second = fallback.extractor(client_ip);
        let either = key::either(
            move |request| first(request),
            move |request| second(request),
        );
        Ok((
            spec,
            std::sync::Arc::new(either),
            format!("{words}, or else {}", fallback.words()),
        ))
    }

    fn limit(&self, client_ip: &ClientIp, store: &StoreSettings) -> Result<Draft, Problem> {
        let (spec, extractor, whom) = self.key(client_ip)?;
        let key = move |request: &_| extractor(request);
        let Some(max) = self.max_in_flight else {
            forbid(
                &[("min_in_flight", self.min_in_flight.is_some())],
                "add `max_in_flight`, or remove this",
            )?;
            let limit = self
                .limit
                .as_ref()
                .ok_or("this is missing; add one, such as limit = \"100/min\"")
                .at("limit")?;
            let shape = Shape::parse(self.algorithm.as_deref(), self.buckets)?;
            let tier = shape.tier(limit, self.burst)?;
            store.supports(&tier.quotas[0]).at("algorithm")?;
            let mut rule = tier.quotas[1..]
                .iter()
                .copied()
                .fold(Rule::new(&self.name, tier.quotas[0], key), Rule::quota);
            let (table, tiers) = limit::table(&self.tier, shape, &spec, client_ip)?;
            if !tiers.is_empty() {
                rule = rule.tier_table(&table);
            }
            return Ok(Draft {
                rule,
                words: [
                    vec![format!("Allows {} for {whom}.", limit::words(&tier))],
                    tiers,
                ]
                .concat(),
            });
        };
        let for_quotas = [
            ("limit", self.limit.is_some()),
            ("algorithm", self.algorithm.is_some()),
            ("burst", self.burst.is_some()),
            ("buckets", self.buckets.is_some()),
            ("tier", !self.tier.is_empty()),
            ("adjust", self.adjust.is_some()),
            ("max_wait", self.max_wait.is_some()),
            ("block_for", self.block_for.is_some()),
            ("obey_retry_after", self.obey_retry_after.is_some()),
        ];
        forbid(
            &for_quotas,
            "this does not go with `max_in_flight`; put it in a second rule",
        )?;
        let (cap, count) = match self.min_in_flight {
            None => (InFlight::max(max), max.to_string()),
            Some(min) if min <= max => (
                InFlight::adaptive(min..=max),
                format!("{min} to {max}, following latency,"),
            ),
            Some(min) => Err(format!("{min} is above `max_in_flight`; use at most {max}"))
                .at("min_in_flight")?,
        };
        Ok(Draft {
            rule: Rule::in_flight(&self.name, cap, key),
            words: vec![format!("Allows {count} in flight for {whom}.")],
        })
    }

    fn scope(&self, mut draft: Draft, client_ip: &ClientIp) -> Result<Draft, Problem> {
        let methods = self
            .methods
            .as_ref()
            .map(methods)
            .transpose()
            .at("methods")?
            .unwrap_or_default();
        let names: Vec<_> = methods.iter().map(Method::as_str).collect();
        let names = if names.is_empty() {
            "all".to_owned()
        } else {
            names.join(", ")
        };
        let sentence = format!(
            "Applies to {names} requests on {}.",
            self.path.as_deref().unwrap_or("every path").trim()
        );
        draft = draft.with(|rule| rule.methods(methods), sentence);
        if let Some(path) = self.path.as_deref().map(str::trim) {
            Routes::default().insert(path, 0).at("path")?;
            draft.rule = draft.rule.path(path);
        }
        if let Some(networks) = &self.exempt {
            let test = client_ip.within(networks.0.clone()).at("exempt")?;
            draft = draft.with(
                |rule| rule.exempt(test),
                format!("Exempts clients in {}.", networks.0.join(", ")),
            );
        }
        if let Some(name) = &self.missing_key {
            let options = [
                ("share", (MissingKey::Share, "share one quota")),
                ("skip", (MissingKey::Skip, "pass")),
                ("refuse", (MissingKey::Refuse, "get 400")),
            ];
            let (choice, words) = choose(name, &options).at("missing_key")?;
            draft = draft.with(
                |rule| rule.missing_key(choice),
                format!("Requests with no key {words}."),
            );
        }
        Ok(draft)
    }

    fn cost(&self, mut draft: Draft, client_ip: &ClientIp) -> Result<Draft, Problem> {
        if let Some(Text(text)) = &self.cost {
            draft = match header_reference(text).at("cost")? {
                Some(name) => {
                    let sentence =
                        format!("A request costs what a trusted proxy says in {name}, or else 1.");
                    let client_ip = client_ip.clone();
                    let cost = move |request: &_| {
                        client_ip
                            .is_from_trusted_proxy(request)
                            .then(|| headers::read(&request.headers, &name))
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
        let Some(adjust) = &self.adjust else {
            return Ok(draft);
        };
        Ok(match header_reference(adjust).at("adjust")? {
            Some(name) => {
                let sentence = format!("The response's {name} sets the final cost.");
                draft.with(
                    |rule| {
                        rule.adjust(move |response, cost| {
                            headers::read(&response.headers, &name).unwrap_or(cost)
                        })
                    },
                    sentence,
                )
            }
            None => {
                choose(adjust, &[("count-only-failures", ()), ("header:NAME", ())]).at("adjust")?;
                draft.with(
                    Rule::count_only_failures,
                    "Only responses of 400 and above count.",
                )
            }
        })
    }

    fn response(&self, mut draft: Draft, client_ip: &ClientIp) -> Result<Draft, Problem> {
        let options = [
            ("reject", Response::Reject),
            ("delay", Response::Delay),
            ("shed", Response::Shed),
        ];
        let response = self
            .overload
            .as_ref()
            .map_or(Ok(Response::Reject), |name| choose(name, &options))
            .at("overload")?;
        let (overload, sentence) = self.overload(response)?;
        draft = draft.with(|rule| rule.overload(overload), sentence);

        if let Some(text) = &self.priority {
            draft = match header_reference(text).at("priority")? {
                Some(name) => {
                    let sentence = format!(
                        "The priority is what a trusted proxy says in {name}, or else normal."
                    );
                    let client_ip = client_ip.clone();
                    let priority = move |request: &_| {
                        let claim = client_ip
                            .is_from_trusted_proxy(request)
                            .then(|| priority(&request.headers, &name));
                        claim.flatten().unwrap_or_default()
                    };
                    draft.with(|rule| rule.priority(priority), sentence)
                }
                None => {
                    let priority = choose(text, &Priority::NAMED).at("priority")?;
                    draft.with(
                        |rule| rule.priority(move |_| priority),
                        format!("The priority is {priority:?}."),
                    )
                }
            };
        }
        if let Some(Span(time)) = self.block_for {
            let sentence = format!(
                "A refusal blocks the client for {}.",
                InWords(time::span(time))
            );
            draft = draft.with(|rule| rule.block_for(time), sentence);
        }
        if let Some(Span(time)) = self.obey_retry_after {
            let sentence = format!(
                "Pauses for up to {} when the upstream sends Retry-After.",
                InWords(time::span(time))
            );
            draft = draft.with(|rule| rule.obey_retry_after(time), sentence);
        }
        if self.shadow {
            draft = draft.with(Rule::shadow, "Shadow mode: it only counts and reports.");
        }
        Ok(draft)
    }

    fn overload(&self, response: Response) -> Result<(Overload, String), Problem> {
        let (mut overload, mut sentence) = if response == Response::Shed {
            forbid(
                &[("block_for", self.block_for.is_some())],
                "shedding would block higher priorities too; remove this",
            )?;
            (
                Overload::shed(),
                "Near the limit, lower priorities get 503".to_owned(),
            )
        } else {
            let for_shedding = [
                ("priority", self.priority.is_some()),
                ("reserve", self.reserve.is_some()),
            ];
            forbid(
                &for_shedding,
                "this only matters when shedding; add overload = \"shed\", or remove it",
            )?;
            (
                Overload::reject(),
                "Over the limit, requests get 429".to_owned(),
            )
        };
        match (response, self.max_wait) {
            (Response::Reject, Some(_)) => {
                Err("rejected requests do not wait; add overload = \"delay\"").at("max_wait")?
            }
            (Response::Delay, None) => {
                Err("say how long a request may wait, such as max_wait = \"2s\"").at("overload")?
            }
            (_, Some(Span(wait))) => {
                overload = overload.max_wait(wait);
                sentence += &format!(
                    ", unless a delay of up to {} lets them through",
                    InWords(time::span(wait))
                );
            }
            (_, None) => {}
        }
        for (name, &percent) in self.reserve.iter().flatten() {
            overload = overload
                .reserve(choose(name, &Priority::NAMED).at("reserve")?, percent)
                .at("reserve")?;
        }
        Ok((overload, sentence + "."))
    }
}

/// Any token is a method to HTTP, but a misspelt one would silently match nothing.
fn methods(list: &List) -> Result<Vec<Method>, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY PURGE SEARCH REPORT \
                         PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK";
    if list.0.is_empty() {
        return Err("the list is empty; remove it to match every method".to_owned());
    }
    let options: Vec<_> = KNOWN
        .split(' ')
        .filter_map(|name| Some((name, name.parse().ok()?)))
        .collect();
    list.0.iter().map(|name| choose(name, &options)).collect()
}

/// The last value, which is the proxy's if it appended to a client's.
fn priority(headers: &HeaderMap, name: &HeaderName) -> Option<Priority> {
    let value = headers.get_all(name).into_iter().next_back()?.as_bytes();
    Priority::NAMED
        .iter()
        .find(|(name, _)| value.eq_ignore_ascii_case(name.as_bytes()))
        .map(|&(_, priority)| priority)
}
