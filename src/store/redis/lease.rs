//! The tokens that this process holds for one key.

use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use tokio::time::Instant;

use crate::{
    Quota,
    algorithm::Take,
    quota::Algorithm,
    store::{Action, Charge, Outcome, Refund, SIBLINGS, StoreError},
    time,
};

/// A lease holds at most a quota's capacity divided by this.
const SHARE: u64 = 20;

/// Smaller limits are not leased, and so stay exact.
const MIN_CAPACITY: u64 = 100;

/// A key is leased once this many tokens have been asked for within two terms.
const MIN_DEMAND: u64 = 4;

/// After Redis grants fewer tokens than were wanted, ask again after this long, or sooner if a full
/// lease has refilled by then.
const SHORT_PAUSE: Duration = Duration::from_millis(50);

/// After Redis grants nothing, ask again at the retry time that it gave, but wait no longer than this.
const EMPTY_PAUSE: Duration = Duration::from_secs(1);

pub(super) type Renewal = Shared<BoxFuture<'static, Result<(), StoreError>>>;

/// Whether `quota` can be leased. A sliding log and a leaky bucket make promises about the time of
/// each request, which tokens taken in advance cannot keep.
pub(super) fn suits(quota: &Quota) -> bool {
    !matches!(
        quota.algorithm,
        Algorithm::SlidingLog | Algorithm::LeakyBucket
    )
}

/// The take in `charge`, if a lease can serve it.
pub(super) fn leasable(charge: &Charge) -> Option<Take> {
    let (Action::Take(take), capacity) = (charge.step.action, charge.step.quota.capacity()) else {
        return None;
    };
    // A lease is for one fixed reserve, and a fair take's reserve changes from request to request.
    let fits = !take.is_fair
 && !take.is_soft
        && capacity >= MIN_CAPACITY
        // If a renewal named every sibling, the script would move the states of quotas that the
        // lease knows nothing about.
        && usize::from(charge.quotas) < SIBLINGS
        && (1..=capacity / SHARE / 2).contains(&take.cost);
    // The key stays in memory for as long as the lease does, so long keys are not leased.
    (fits && suits(&charge.step.quota) && charge.key.content().len() <= 256).then_some(take)
}

pub(super) struct Lease {
    /// Names the counter, the key and the quota.
    pub(super) charge: Charge,
    pub(super) renewal: Option<Renewal>,
    /// True after a renewal, until one request has reported it to the breaker as a fresh answer from Redis.
    pub(super) has_news: bool,
    held: Option<Held>,
    /// Tokens asked for in this term and the last.
    demand: [u64; 2],
    /// The time until which Redis is known to have no more tokens, and the answer that showed that.
    dry: Option<(Instant, Reading)>,
}

struct Held {
    tokens: u64,
    expires: Instant,
    reading: Reading,
}

/// What Redis said, and when that arrived.
#[derive(Clone, Copy)]
struct Reading(Outcome, Instant);

impl Reading {
    fn at(&self, now: Instant) -> Outcome {
        self.0.later(time::span(now - self.1))
    }
}

/// What a lease can do for a request.
pub(super) enum Offer {
    Serve,
    Refuse(Outcome),
    Renew,
    /// Redis must decide.
    Defer,
}

impl Lease {
    pub(super) fn new(charge: Charge) -> Self {
        Self {
            charge,
            renewal: None,
            has_news: false,
            held: None,
            demand: [0; 2],
            dry: None,
        }
    }

    pub(super) fn note_demand(&mut self, cost: u64) {
        self.demand[0] = self.demand[0].saturating_add(cost);
    }

    fn tokens(&self, now: Instant) -> u64 {
        self.held
            .as_ref()
            .filter(|held| held.expires > now)
            .map_or(0, |held| held.tokens)
    }

    fn size(&self) -> u64 {
        self.demand[0]
            .saturating_add(self.demand[1])
            .min(self.charge.step.quota.capacity() / SHARE)
    }

    fn dry(&self, now: Instant) -> Option<&(Instant, Reading)> {
        self.dry.as_ref().filter(|(until, _)| *until > now)
    }

    pub(super) fn offer(&self, take: &Take, now: Instant) -> Offer {
        match self.dry(now) {
            _ if self.tokens(now) >= take.cost => Offer::Serve,
            // Only Redis can book a slot or start a block.
            Some(_) if take.max_wait > 0 || take.block > 0 => Offer::Defer,
            Some((until, reading)) => {
                let outcome = reading.at(now);
                let retry_at = outcome
                    .retry_at
                    .max(outcome.now + time::span(*until - now).max(1));
                Offer::Refuse(Outcome {
                    retry_at,
                    remaining: 0,
                    ..outcome
                })
            }
            None if self.size() >= MIN_DEMAND.max(2 * take.cost) => Offer::Renew,
            None => Offer::Defer,
        }
    }

    /// Spends tokens that [`offer`](Self::offer) found.
    pub(super) fn serve(&mut self, cost: u64, now: Instant) -> Outcome {
        let Some(held) = &mut self.held else {
            return Outcome::whole(&self.charge.step.quota, 0);
        };
        held.tokens -= cost;
        let outcome = held.reading.at(now);
        Outcome {
            remaining: (outcome.remaining.saturating_add(held.tokens)).min(outcome.limit),
            ..outcome
        }
    }

    /// How many tokens to fetch, if the lease is below half its size and no renewal is under way.
    pub(super) fn shortfall(&self, now: Instant) -> Option<u64> {
        let (tokens, size) = (self.tokens(now), self.size());
        (2 * tokens < size && self.renewal.is_none() && self.dry(now).is_none())
            .then(|| size - tokens)
    }

    /// Records Redis's answer to a renewal that was sent at `sent`. `short` is true if Redis had
    /// fewer tokens than were wanted.
    pub(super) fn renewed(
        &mut self,
        tokens: u64,
        short: bool,
        outcome: Outcome,
        sent: Instant,
        term: Duration,
    ) {
        let (now, quota) = (Instant::now(), &self.charge.step.quota);
        let reading = Reading(outcome, now);
        let accrues = quota
            .period()
            .mul_f64((quota.capacity() / SHARE) as f64 / quota.count as f64);
        let pause = accrues.min(SHORT_PAUSE).max(
            outcome
                .decision()
                .retry_after()
                .unwrap_or_default()
                .min(EMPTY_PAUSE),
        );
        // After a partial grant, the pause is a correct time to retry only if tokens refill steadily.
        // Otherwise skip the pause, so that the next renewal is refused and gives the true time.
        let trickles = !matches!(
            quota.algorithm,
            Algorithm::FixedWindow | Algorithm::CalendarWindow | Algorithm::SlidingBuckets
        ) && quota.period() / quota.count() <= SHORT_PAUSE;
        self.dry =
            (short && (trickles || !outcome.is_allowed())).then_some((sent + pause, reading));
        if !outcome.is_allowed() {
            return;
        }
        let (mut lasts, mut kept) = (term, self.tokens(now));
        if quota.algorithm.is_fixed_window() {
            // Leased tokens expire with their window, so a fixed window is never overshot.
            lasts = lasts.min(outcome.decision().reset_after());
            if self
                .held
                .as_ref()
                .is_some_and(|held| held.reading.0.whole_at != outcome.whole_at)
            {
                kept = 0;
            }
        }
        self.has_news = true;
        self.held = Some(Held {
            tokens: kept + tokens,
            expires: sent + lasts,
            reading,
        });
    }

    /// The refund of tokens that expired unused, or of all that are held if `all`.
    pub(super) fn surrender(&mut self, now: Instant, all: bool) -> Option<Charge> {
        let held = self
            .held
            .take_if(|held| all || held.expires <= now)
            .filter(|held| held.tokens > 0)?;
        Some(
            self.charge
                .with(Action::Refund(Refund::of(held.tokens, &held.reading.0))),
        )
    }

    /// Starts a new term. Returns false if the lease is no longer in use.
    pub(super) fn next_term(&mut self) -> bool {
        self.demand = [0, self.demand[0]];
        self.demand[1] > 0 || self.held.is_some() || self.renewal.is_some()
    }
}
