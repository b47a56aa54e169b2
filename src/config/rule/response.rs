//! How a rule responds to overload.

use http::{HeaderMap, HeaderName};

use super::{Draft, RawRule};
use crate::{
    Overload, Priority, Rule,
    config::{
        key::claim_in_words,
        part::header_reference,
        problem::{At, Problem, choose, forbid},
        value::Span,
    },
    key::ClientIp,
    time::{self, InWords},
};

#[derive(Clone, Copy, PartialEq)]
enum Response {
    Reject,
    Delay,
    Shed,
    Allow,
}

impl RawRule {
    fn chosen_response(&self) -> Result<Response, Problem> {
        let options = [
            ("reject", Response::Reject),
            ("delay", Response::Delay),
            ("shed", Response::Shed),
            ("allow", Response::Allow),
        ];
        let name = self.overload.as_ref();
        (name.map_or(Ok(Response::Reject), |name| choose(name, &options))).at("overload")
    }

    pub(super) fn is_soft(&self) -> bool {
        matches!(self.chosen_response(), Ok(Response::Allow))
    }

    pub(super) fn response(
        &self,
        mut draft: Draft,
        client_ip: &ClientIp,
    ) -> Result<Draft, Problem> {
        let (overload, sentence) = self.overload(self.chosen_response()?)?;
        draft = draft.with(|rule| rule.overload(overload), sentence);

        if let Some(text) = &self.priority {
            draft = match header_reference(text).at("priority")? {
                Some(name) => {
                    let claim = claim_in_words(&name, client_ip);
                    let sentence = format!("The priority is {claim} normal.");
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
        if response == Response::Allow {
            let for_refusing = [
                ("max_in_flight", self.max_in_flight.is_some()),
                ("max_wait", self.max_wait.is_some()),
                ("priority", self.priority.is_some()),
                ("reserve", self.reserve.is_some()),
                ("block_for", self.block_for.is_some()),
                ("obey_retry_after", self.obey_retry_after.is_some()),
                ("fair_by", self.fair_by.is_some()),
            ];
            forbid(
                &for_refusing,
                "overload = \"allow\" refuses and delays nothing; remove one of the two",
            )?;
            let sentence = "Over the limit, requests pass, and are still counted.";
            return Ok((Overload::allow(), sentence.to_owned()));
        }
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
            // A cap's queue is ordered by priority, so there `priority` matters even without shedding.
            let is_queue = response == Response::Delay && self.max_in_flight.is_some();
            let for_shedding = [
                ("priority", self.priority.is_some() && !is_queue),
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

/// Reads the priority from the header's last line, which is the proxy's if the proxy appended to
/// what a client sent.
fn priority(headers: &HeaderMap, name: &HeaderName) -> Option<Priority> {
    let value = headers.get_all(name).into_iter().next_back()?.as_bytes();
    Priority::NAMED
        .iter()
        .find(|(name, _)| value.eq_ignore_ascii_case(name.as_bytes()))
        .map(|&(_, priority)| priority)
}
