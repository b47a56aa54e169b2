//! Answering one call.
//!
//! Descriptors that take hits and can refuse the request are one batch, which charges all or none. Each of
//! the others is a batch of its own, as its refusal does not by itself decide the request. All go to the
//! store at once, and if the request turns out to be over, what was taken is given back.

use std::{iter::zip, time::Duration};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{
    header::{CONTENT_TYPE, RETRY_AFTER},
    request::Parts,
};
use smallvec::SmallVec;
use tower_weir::__sidecar::Throttle;
use tower_weir::{
    __sidecar::{Batch, Counters, Item},
    Decision, Handle, RuleOutcome, Usage,
};

use super::{
    messages::{self, Code, CurrentLimit, Pair, Request, Response, Status},
    plan::{self, Ask, Check, Plan},
};
use crate::{descriptors::Mode, settings::Latest};

#[derive(Clone)]
pub(crate) struct Decider {
    pub(crate) handle: Handle,
    pub(crate) latest: Latest,
}

/// Why a call has no answer.
pub(super) enum Fault {
    Invalid(String),
    /// The store has failed, and its policy is `closed`.
    Unavailable,
}

/// A descriptor that has a counter.
struct Counted<'a> {
    /// Among the call's descriptors.
    place: usize,
    check: &'a Check<'a>,
    counters: &'a Counters,
}

/// Descriptors that were decided together. They are all in one mode.
struct Group<'a> {
    members: &'a [Counted<'a>],
    /// `None` if the store has failed closed.
    batch: Option<Batch<Parts>>,
}

impl Decider {
    /// The failure policy answers after `patience`, if the store has not.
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
                    counted.push(Counted {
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

impl Counted<'_> {
    fn is_ordinary(&self) -> bool {
        self.check.mode == Mode::Refuses && matches!(self.check.ask, Ask::Take(_))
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

    /// `is_cancelled` is whether what it took is being given back.
    fn status(&self, decision: Decision, usage: Option<Usage>, is_cancelled: bool) -> Status {
        let (
            Check {
                rate,
                name,
                mode,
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
        let is_over = !decision.is_allowed() && *mode != Mode::Shadow;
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

    fn count(&self, is_allowed: bool, is_request_over: bool) {
        self.counters.count(
            match (self.check.ask, self.check.mode, is_allowed, is_request_over) {
                (Ask::Refund(_), ..) => return self.mention_stream_end(),
                (_, _, true, false) => RuleOutcome::Allowed,
                (_, Mode::Shadow, false, false) => RuleOutcome::WouldRefuse,
                (_, Mode::Refuses | Mode::Quota, false, true) => RuleOutcome::Rejected,
                _ => return,
            },
        );
        if matches!(self.check.ask, Ask::Look) {
            self.mention_stream_end();
        }
    }

    /// Looks and refunds suggest that Envoy also calls when a stream is done, which needs a setting.
    fn mention_stream_end(&self) {
        static WARNING: Throttle = Throttle::new(Duration::MAX);
        if !self.check.charges_refusals && WARNING.is_due() {
            tracing::warn!(
                rule = self.check.label.text,
                "a limit is being looked at or refunded; if Envoy has `apply_on_stream_done` for it, set `charge_refusals: true`"
            );
        }
    }
}

impl Group<'_> {
    fn mode(&self) -> Option<Mode> {
        let Check { mode, ask, .. } = self.members.first()?.check;
        (!matches!(ask, Ask::Refund(_))).then_some(*mode)
    }

    fn is_over(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| !batch.is_allowed())
    }

    fn can_refuse(&self) -> bool {
        matches!(self.mode(), Some(Mode::Refuses | Mode::Quota))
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
            .for_each(|it| it.counters.count(RuleOutcome::Unavailable));
        groups
            .into_iter()
            .filter_map(|group| group.batch)
            .for_each(Batch::cancel);
        return Err(Fault::Unavailable);
    }
    if is_over {
        // The request needs every ordinary limit, but only one of those in quota mode.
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
        let latest = in_mode(Mode::Refuses).chain(soonest).max_by_key(wait);
        refuse(
            &mut response,
            latest.and_then(|group| group.batch.as_ref()?.refusal()),
        );
    }
    for Group { members, batch } in groups {
        let Some(batch) = batch else { continue };
        for (member, (decision, usage)) in zip(members, batch.answers()) {
            response.statuses[member.place] =
                member.status(decision, usage, is_over && batch.is_allowed());
            member.count(decision.is_allowed(), is_over);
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

/// Envoy makes its own limit headers from the statuses, so ours are left out.
fn refuse(response: &mut Response, refusal: Option<http::Response<Bytes>>) {
    let (head, body) = refusal.unwrap_or_default().into_parts();
    let pair = |name: http::HeaderName| {
        let value = Bytes::copy_from_slice(head.headers.get(&name)?.as_bytes());
        Some(Pair {
            key: name.to_string().into(),
            value,
        })
    };
    response.overall_code = Code::OverLimit as i32;
    response.response_headers_to_add = [RETRY_AFTER, CONTENT_TYPE]
        .into_iter()
        .filter_map(pair)
        .collect();
    response.raw_body = body;
}

fn uncounted(limit_remaining: u32) -> Status {
    Status {
        code: Code::Ok as i32,
        limit_remaining,
        ..Status::default()
    }
}
