//!
//! A model only says whether a cost fits at an instant. The earliest instant is found by search.

use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;
use tower_weir::{Limiter, ManualClock, Overload, Priority, Quota};

use crate::support::seeded;

#[derive(Clone, Copy, Debug)]
enum Kind {
    TokenBucket,
    Gcra,
    LeakyBucket,
    FixedWindow,
    SlidingWindow,
    SlidingLog,
    SlidingBuckets(u32),
}

#[derive(Clone, Debug)]
struct Model {
    kind: Kind,
    count: i128,
    period: i128,
    capacity: i128,
    /// When each admitted request was made, when it was released, and its cost.
    history: Vec<(i128, i128, i128)>,
}

impl Model {
    fn quota(&self) -> Quota {
        let quota =
            Quota::new(self.count as u32, Duration::from_micros(self.period as u64)).unwrap();
        match self.kind {
            Kind::TokenBucket => quota.burst(self.capacity as u32),
            Kind::Gcra => quota.gcra(self.capacity as u32),
            Kind::LeakyBucket => quota.leaky_bucket(self.capacity as u32),
            Kind::FixedWindow => quota.fixed_window(),
            Kind::SlidingWindow => quota.sliding_window(),
            Kind::SlidingLog => quota.sliding_log(),
            Kind::SlidingBuckets(n) => quota.sliding_buckets(n),
        }
    }

    fn sum(&self, counts: impl Fn(i128) -> bool) -> i128 {
        self.history
            .iter()
            .filter(|&&(_, released, _)| counts(released))
            .map(|&(_, _, cost)| cost)
            .sum()
    }

    /// Whether `need` tokens are free at `t`.
    fn fits(&self, t: i128, need: i128) -> bool {
        let Self {
            count,
            period,
            capacity,
            ..
        } = *self;
        let used = match self.kind {
            // In any interval, the costs must not exceed the bucket's capacity plus what it refills.
            Kind::TokenBucket | Kind::Gcra | Kind::LeakyBucket => {
                let mut asked = need;
                return need <= capacity
                    && self.history.iter().rev().all(|&(made, _, cost)| {
                        asked += cost;
                        asked * period <= capacity * period + (t - made) * count
                    });
            }
            // First in, first out.
            _ if self.history.iter().any(|&(_, released, _)| released > t) => return false,
            Kind::FixedWindow => self.sum(|at| at / period == t / period),
            Kind::SlidingWindow => {
                let previous = self.sum(|at| at / period + 1 == t / period);
                previous * (period - t % period) / period + self.sum(|at| at / period == t / period)
            }
            Kind::SlidingLog => self.sum(|at| t - at < period),
            Kind::SlidingBuckets(n) => self.sum(|at| {
                at * i128::from(n) / period >= (t * i128::from(n)) / period - i128::from(n)
            }),
        };
        used + need <= capacity
    }

    fn earliest(&self, now: i128, need: i128) -> i128 {
        let (mut low, mut high) = (now, now + (1 << 60));
        while low < high {
            let middle = (low + high) / 2;
            if self.fits(middle, need) {
                high = middle
            } else {
                low = middle + 1
            }
        }
        low
    }

    /// When a request made at `now` is released, if it is admitted.
    fn admit(&self, now: i128, call: &Call) -> Option<i128> {
        let (cost, percent) = (i128::from(call.cost), call.reserve_percent());
        if cost > self.capacity {
            return None;
        }
        let need = (cost + self.capacity * percent / 100).min(self.capacity);
        let wait = i128::from(call.max_wait);
        let release = if matches!(self.kind, Kind::LeakyBucket) && wait > 0 {
            // A leaky bucket that delays needs room in its queue, where the request that is leaving does not
            // count. The request then waits until the bucket is empty.
            self.fits(now, need - 1)
                .then(|| self.earliest(now, self.capacity))?
        } else {
            self.earliest(now, need)
        };
        (release - now <= wait - wait * percent / 100).then_some(release)
    }
}

#[derive(Clone, Debug)]
struct Call {
    /// In thousandths of the period.
    pause: u64,
    cost: u64,
    max_wait: u64,
    priority: Option<Priority>,
}

impl Call {
    fn reserve_percent(&self) -> i128 {
        match self.priority {
            Some(Priority::Low) => 50,
            Some(Priority::Normal) => 25,
            Some(Priority::High) => 10,
            _ => 0,
        }
    }

    fn run(&self, limiter: &Limiter) -> tower_weir::Decision {
        let overload = if self.priority.is_some() {
            Overload::shed()
        } else {
            Overload::reject()
        };
        let overload = overload.max_wait(Duration::from_micros(self.max_wait));
        limiter.decide(
            "key",
            self.cost,
            overload,
            self.priority.unwrap_or_default(),
        )
    }
}

fn models(kind: impl Strategy<Value = Kind>) -> impl Strategy<Value = Model> {
    let period = prop_oneof![
        1..50i128,
        50..5_000_000i128,
        Just(1_000_000),
        Just(86_400_000_000)
    ];
    (kind, 1..24i128, period, 1..24i128).prop_map(|(kind, count, period, burst)| {
        let is_bucket = matches!(kind, Kind::TokenBucket | Kind::Gcra | Kind::LeakyBucket);
        Model {
            kind,
            count,
            period,
            capacity: if is_bucket { burst } else { count },
            history: Vec::new(),
        }
    })
}

fn calls() -> impl Strategy<Value = Vec<Call>> {
    let priorities = prop::sample::select(vec![
        Priority::Low,
        Priority::Normal,
        Priority::High,
        Priority::Critical,
    ]);
    let call = (
        prop_oneof![3 => Just(0), 3 => 0..200u64, 1 => 0..3_000u64, 1 => Just(1_000)],
        prop_oneof![5 => Just(1), 3 => 1..6u64, 1 => 1..30u64],
        prop_oneof![Just(0), 0..3_000u64],
        prop::option::of(priorities),
    );
    prop::collection::vec(
        call.prop_map(|(pause, cost, max_wait, priority)| Call {
            pause,
            cost,
            max_wait,
            priority,
        }),
        1..50,
    )
}

fn agrees(mut model: Model, calls: Vec<Call>) {
    let clock = ManualClock::new();
    let limiter = Limiter::with_clock(model.quota(), clock.clone());
    let (mut now, period) = (0, model.period as u64);
    let advance = |now: &mut i128, micros: u64| {
        clock.advance(Duration::from_micros(micros));
        *now += i128::from(micros);
    };
    for (index, mut call) in calls.into_iter().enumerate() {
        advance(&mut now, call.pause * period / 1_000);
        call.max_wait = call.max_wait * period / 1_000;
        let mut decision = call.run(&limiter);
        assert_eq!(
            decision.is_allowed(),
            model.admit(now, &call).is_some(),
            "{call:?} at {now}"
        );

        if !decision.is_allowed() {
            assert_eq!(
                decision.retry_after().is_none(),
                i128::from(call.cost) > model.capacity
            );
        }
        if let Some(retry) = decision.retry_after().map(|retry| retry.as_micros() as u64) {
            assert!(model.admit(now + i128::from(retry) - 1, &call).is_none());
            assert!(model.admit(now + i128::from(retry), &call).is_some());
            if index % 3 == 0 {
                advance(&mut now, retry - 1);
                assert!(
                    !call.run(&limiter).is_allowed(),
                    "a microsecond sooner is refused"
                );
                advance(&mut now, 1);
                decision = call.run(&limiter);
                assert!(decision.is_allowed(), "retrying as told succeeds");
            }
        }
        if let Some(release) = model.admit(now, &call) {
            assert_eq!(decision.delay().as_micros() as i128, release - now);
            model.history.push((now, release, call.cost.into()));
        }
        let remaining = (1..=model.capacity)
            .take_while(|&need| model.fits(now, need))
            .count();
        assert_eq!(decision.remaining(), remaining as u64);
        assert_eq!(
            decision.reset_after().as_micros() as i128,
            model.earliest(now, model.capacity) - now
        );
    }
}

macro_rules! agreement {
    ($($name:ident: $kind:expr,)+) => {
        proptest! {
            #![proptest_config(seeded(200))]
            $(
                #[test]
                fn $name(model in models($kind), calls in calls()) {
                    agrees(model, calls);
                }
            )+
        }
    };
}

agreement! {
    token_bucket_agrees_with_its_model: Just(Kind::TokenBucket),
    gcra_agrees_with_its_model: Just(Kind::Gcra),
    leaky_bucket_agrees_with_its_model: Just(Kind::LeakyBucket),
    fixed_window_agrees_with_its_model: Just(Kind::FixedWindow),
    sliding_window_agrees_with_its_model: Just(Kind::SlidingWindow),
    sliding_log_agrees_with_its_model: Just(Kind::SlidingLog),
    sliding_buckets_agree_with_their_model: (1..12u32).prop_map(Kind::SlidingBuckets),
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn dropping_waiters_never_breaks_the_limit(
        kind in prop::sample::select(vec![
            Kind::TokenBucket, Kind::LeakyBucket, Kind::FixedWindow, Kind::SlidingWindow, Kind::SlidingLog, Kind::SlidingBuckets(3),
        ]),
        count in 1..=4i128,
        steps in prop::collection::vec((0..10u8, 0..16usize), 1..80),
    ) {
        let mut model = Model { kind, count, period: 12, capacity: count, history: Vec::new() };
        let clock = ManualClock::new();
        let limiter = Limiter::with_clock(model.quota(), clock.clone());
        let (mut now, mut waiters) = (0, Vec::new());
        for (step, number) in steps.into_iter().chain([(9, 200)]) {
            let cost = (number % 2 + 1).min(count as usize) as u64;
            match step {
                0..=4 => waiters.push((cost, Box::pin(limiter.acquire("key", cost, Duration::from_micros(100))))),
                5..=7 if !waiters.is_empty() => drop(waiters.remove(number % waiters.len())),
                _ => {}
            }
            for tick in 0..=if step > 7 { number } else { 0 } {
                clock.advance(Duration::from_micros(u64::from(tick > 0)));
                now += i128::from(tick > 0);
                waiters.retain_mut(|(cost, waiter)| {
                    let decision = waiter.as_mut().now_or_never();
                    if decision.is_some_and(|decision| decision.is_allowed()) {
                        assert!(model.fits(now, (*cost).into()), "{cost} at {now} after {model:?}");
                        model.history.push((now, now, (*cost).into()));
                    }
                    decision.is_none()
                });
            }
        }
        prop_assert!(waiters.is_empty());
    }
}
