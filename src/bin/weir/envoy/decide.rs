//! Answering one call.
//!
//! The descriptors that take hits and can refuse the request form one batch, which charges all of them
//! or none. Each other descriptor is a batch of its own, since its refusal alone does not decide the
//! request. All batches go to the store at once. If the request turns out to be over its limits, the
//! hits that were taken are refunded.

use std::{iter::zip, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{header::RETRY_AFTER, request::Parts};
use smallvec::SmallVec;
use tower_weir::{
    __sidecar::{Batch, Counters, Item, Throttle, fingerprint},
    Decision, Handle, RuleOutcome, Usage,
};

use super::{
    messages::{self, Code, CurrentLimit, Pair, Request, Response, Status},
    plan::{self, Ask, Check, Plan},
};
use crate::{
    admin::Tallies,
    descriptors::Mode,
    settings::Latest,
    tally::Tally,
    view::words::{excerpt, masked},
};

#[derive(Clone)]
pub(crate) struct Decider {
    pub(crate) handle: Handle,
    pub(crate) latest: Latest,
    pub(crate) tallies: Tallies,
}

/// Why a call has no answer.
pub(super) enum Fault {
    Invalid(String),
    /// The store has failed, and its policy is `closed`.
    Unavailable,
}

/// A descriptor that has a counter.
struct Counted<'a> {
    /// Its index among the call's descriptors.
    place: usize,
    check: &'a Check<'a>,
    counters: &'a Counters,
    tally: Option<&'a Tally>,
}

/// Descriptors that were decided together. They are all in one mode.
struct Group<'a> {
    members: &'a [Counted<'a>],
    /// `None` if the store has failed closed.
    batch: Option<Batch<Parts>>,
}

impl Decider {
    /// If the store has not answered within `patience`, the failure policy answers instead.
    pub(super) async fn decide(
        &self,
        request: &Request,
        patience: Option<Duration>,
    ) -> Result<Response, Fault> {
        plan::check(request).map_err(Fault::Invalid)?;
        let setup = self.latest.load_full();
        let mut response = Response {
            overall_code: Code::Ok as i32,
            statuses: request.descriptors.iter().map(|_| uncounted(0)).collect(),
            ..Response::default()
        };
        let Some(domain) = setup.domains.get(&request.domain) else {
            mention_unknown(&request.domain);
            return Ok(response);
        };
        let plans = plan::plans(request, domain).map_err(Fault::Invalid)?;
        let mut counted = SmallVec::<[Counted<'_>; 4]>::new();
        for (place, plan) in plans.iter().enumerate() {
            match plan {
                Plan::NoLimit => {}
                Plan::Unlimited => response.statuses[place] = uncounted(u32::MAX),
                Plan::Counted(check) => {
                    let counters = check.label.counters(&self.handle);
                    let counters = counters.map_err(|error| Fault::Invalid(error.to_string()))?;
                    let tally = || {
                        &**check
                            .label
                            .tally
                            .get_or_init(|| self.tallies.of(&check.label.name))
                    };
                    counted.push(Counted {
                        tally: setup.admin_token.is_some().then(tally),
                        place,
                        check,
                        counters,
                    });
                }
            }
        }
        // Refunds go first, so that the takes see them.
        counted.sort_by_key(|it| (!matches!(it.check.ask, Ask::Refund(_)), it.is_ordinary()));
        let ask = async |members| Group {
            members,
            batch: Batch::decide(&self.handle, members.iter().map(Counted::item), patience)
                .await
                .ok(),
        };
        let groups = join_all(counted.chunk_by(Counted::goes_with).map(ask)).await;
        conclude(groups, response)
    }
}

fn mention_unknown(domain: &[u8]) {
    static WARNING: Throttle = Throttle::new(Duration::from_secs(60));
    metrics::counter!("weir_unknown_domain_calls_total").increment(1);
    if WARNING.is_due() {
        tracing::warn!(
            domain = excerpt(&String::from_utf8_lossy(domain)),
            "no file has this domain, so its requests are not limited; check `domain` in Envoy's filter"
        );
    }
}

impl Counted<'_> {
    fn is_ordinary(&self) -> bool {
        self.check.mode == Mode::Refuses
            && !self.check.is_shadow
            && matches!(self.check.ask, Ask::Take(_))
    }

    fn goes_with(&self, other: &Self) -> bool {
        self.is_ordinary() && other.is_ordinary()
    }

    fn item(&self) -> Item {
        let (key, quota) = (&self.check.key, self.check.rate.quota);
        match self.check.ask {
            Ask::Take(hits) => self.counters.take(key, quota, hits),
            Ask::Look => self.counters.take(key, quota, 0),
            Ask::Spend(hits) => self.counters.spend(key, quota, hits),
            Ask::Refund(hits) => self.counters.refund(key, quota, hits),
        }
    }

    /// `is_cancelled` is whether the hits that this descriptor took are being refunded.
    fn status(&self, decision: Decision, usage: Option<Usage>, is_cancelled: bool) -> Status {
        let (
            Check {
                rate,
                name,
                is_shadow,
                ask,
                ..
            },
            Some(usage),
        ) = (self.check, usage)
        else {
            return uncounted(0);
        };
        let returned = match ask {
            Ask::Take(hits) if is_cancelled => *hits,
            _ => 0,
        };
        let is_over = !decision.is_allowed() && !is_shadow;
        Status {
            code: if is_over { Code::OverLimit } else { Code::Ok } as i32,
            current_limit: Some(CurrentLimit {
                requests_per_unit: rate.quota.count(),
                unit: rate.unit as i32,
                name: (*name).to_owned(),
                unit_multiplier: Some(rate.multiplier).filter(|&multiplier| multiplier > 1),
            }),
            limit_remaining: usage
                .remaining()
                .saturating_add(returned)
                .min(decision.limit()) as u32,
            duration_until_reset: Some(messages::Duration {
                seconds: usage.reset_after().as_micros().div_ceil(1_000_000) as u64,
            }),
        }
    }

    fn count(&self, outcome: RuleOutcome) {
        let Check {
            label,
            key,
            descriptor,
            ..
        } = self.check;
        self.counters.count(&label.name, outcome);
        if let Some(tally) = self.tally {
            let values = || descriptor.entries.iter().map(|it| masked(&it.value));
            tally.add(fingerprint(key), outcome, || {
                values().collect::<Vec<_>>().join(", ")
            });
        }
    }

    /// Warns if the limit probably needs `charge_refusals`. A cost of 0, a refund, or a cost of several
    /// hits that does not fit suggests that Envoy also calls when a stream is done. Without
    /// `charge_refusals`, such a call is not charged if it is refused.
    fn review(&self, decision: Decision) {
        let Check {
            label,
            ask,
            charges_refusals,
            ..
        } = self.check;
        static ONCE: Throttle = Throttle::new(Duration::MAX);
        let (sign, warning) = match *ask {
            Ask::Look | Ask::Refund(_) => ("a limit is being looked at or refunded", &ONCE),
            Ask::Take(2..) if !decision.is_allowed() && decision.remaining() > 0 => (
                "a cost of several hits did not fit in what was left, and was not counted",
                &label.warning,
            ),
            _ => return,
        };
        if !charges_refusals && warning.is_due() {
            tracing::warn!(
                rule = label.name,
                "{sign}; if Envoy has `apply_on_stream_done` for it, set `charge_refusals: true` in its `rate_limit`, or beside `domain` for overrides"
            );
        }
    }
}

impl Group<'_> {
    fn mode(&self) -> Option<Mode> {
        let Check { mode, ask, .. } = self.members.first()?.check;
        (!matches!(ask, Ask::Refund(_))).then_some(*mode)
    }

    fn is_shadow(&self) -> bool {
        self.members.iter().any(|it| it.check.is_shadow)
    }

    fn lacks_room(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| !batch.is_allowed())
    }

    /// A group in shadow mode is never over. So in quota mode it lets the request pass, as in
    /// envoyproxy/ratelimit.
    fn is_over(&self) -> bool {
        self.lacks_room() && !self.is_shadow()
    }

    fn can_refuse(&self) -> bool {
        self.mode().is_some() && !self.is_shadow()
    }
}

fn conclude(groups: Vec<Group<'_>>, mut response: Response) -> Result<Response, Fault> {
    let in_mode = |mode| {
        groups
            .iter()
            .filter(move |group| group.mode() == Some(mode))
    };
    let is_out_of_quota =
        in_mode(Mode::Quota).next().is_some() && in_mode(Mode::Quota).all(Group::is_over);
    let is_over = is_out_of_quota || in_mode(Mode::Refuses).any(Group::is_over);
    let unchecked = || {
        groups
            .iter()
            .filter(|group| group.batch.is_none() && group.can_refuse())
    };
    if !is_over && unchecked().next().is_some() {
        (unchecked().flat_map(|group| group.members))
            .for_each(|it| it.count(RuleOutcome::Unavailable));
        groups
            .into_iter()
            .filter_map(|group| group.batch)
            .for_each(Batch::cancel);
        return Err(Fault::Unavailable);
    }
    if is_over {
        // The request needs room in every ordinary limit, but in only one of the limits in quota mode.
        let wait = |group: &&Group<'_>| {
            group
                .batch
                .iter()
                .flat_map(Batch::answers)
                .map(wait_of)
                .max()
        };
        let soonest = in_mode(Mode::Quota)
            .filter(|_| is_out_of_quota)
            .min_by_key(wait);
        let latest = in_mode(Mode::Refuses)
            .filter(|it| it.is_over())
            .chain(soonest)
            .max_by_key(wait);
        refuse(
            &mut response,
            latest.and_then(|group| group.batch.as_ref()?.refusal()),
        );
    }
    let would_be_out_of_quota = in_mode(Mode::Quota).all(Group::lacks_room);
    for group in groups {
        let (mode, is_shadow) = (group.mode(), group.is_shadow());
        let Group {
            members,
            batch: Some(batch),
        } = group
        else {
            continue;
        };
        for (member, (decision, usage)) in zip(members, batch.answers()) {
            response.statuses[member.place] =
                member.status(decision, usage, is_over && batch.is_allowed());
            member.review(decision);
            match (mode, decision.is_allowed(), is_shadow, is_over) {
                (None, ..) => {}
                (_, true, _, false) => member.count(RuleOutcome::Allowed),
                (_, false, true, false) if mode == Some(Mode::Refuses) || would_be_out_of_quota => {
                    member.count(RuleOutcome::WouldRefuse)
                }
                (_, false, false, true) => member.count(RuleOutcome::Rejected),
                _ => {}
            }
        }
        if is_over {
            batch.cancel();
        }
    }
    Ok(response)
}

fn wait_of((decision, _): (Decision, Option<Usage>)) -> Duration {
    let never = if decision.is_allowed() {
        Duration::ZERO
    } else {
        Duration::MAX
    };
    decision.retry_after().unwrap_or(never)
}

/// Our limit headers are left out, because Envoy makes its own from the statuses. The content type is left
/// out too, because Envoy would add it to the app's own response when it does not enforce the refusal.
fn refuse(response: &mut Response, refusal: Option<http::Response<Bytes>>) {
    let (head, body) = refusal.unwrap_or_default().into_parts();
    let retry_after = head.headers.get(RETRY_AFTER).map(|value| Pair {
        key: RETRY_AFTER.to_string().into(),
        value: Bytes::copy_from_slice(value.as_bytes()),
    });
    response.overall_code = Code::OverLimit as i32;
    response.response_headers_to_add = retry_after.into_iter().collect();
    response.raw_body = body;
}

fn uncounted(limit_remaining: u32) -> Status {
    Status {
        code: Code::Ok as i32,
        limit_remaining,
        ..Status::default()
    }
}
