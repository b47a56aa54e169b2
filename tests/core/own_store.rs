//! An app's own store that misbehaves: its clock steps back, or it mixes keys up.

use std::sync::{Arc, Mutex};

use tower_weir::{
    Limiter, Quota,
    store::{self, Answer, Charge, State, Store, conformance},
};

use crate::support::{algorithms, ms, secs};

/// One key's state, on a clock that the test sets, even backwards.
#[derive(Default)]
struct Rewindable(Mutex<(State, std::time::Duration)>);

impl Store for Rewindable {
    fn apply(&self, charges: &[Charge]) -> Answer {
        let (state, now) = &mut *self.0.lock().unwrap();
        Answer::ready(Ok(store::settle(
            charges,
            std::slice::from_mut(state),
            *now,
        )))
    }
}

#[tokio::test]
async fn a_clock_that_steps_back_creates_no_token_and_locks_out_for_one_period_at_most() {
    for quota in algorithms(Quota::per_minute(5)) {
        for step in [ms(3), secs(30), secs(86_400)] {
            let store = Arc::new(Rewindable::default());
            let limiter = Limiter::with_store(quota, "test", store.clone());
            let set = |now| store.0.lock().unwrap().1 = now;
            let start = secs(1_800_000_000) + ms(1);
            set(start);
            assert!(limiter.check_n_async("key", 5).await.is_allowed());
            let undisturbed = limiter.check_async("key").await.retry_after().unwrap();
            set(start - step);
            let wait = limiter.check_async("key").await.retry_after().unwrap();
            assert!(
                wait <= undisturbed.max(secs(60)),
                "{quota} waits {wait:?} after {step:?}"
            );
            set(start - step + wait + ms(3));
            assert!(
                limiter.check_async("key").await.is_allowed(),
                "{quota} after {step:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_conformance_suite_fails_a_store_that_mixes_keys_up() {
    let error = conformance::run(Rewindable::default())
        .await
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("different keys do not share a counter"),
        "{error}"
    );
}
