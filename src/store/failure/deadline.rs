//! A deadline that does not blame the store for this process being busy.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::store::StoreError;

const SLICES: u32 = 10;

/// A timer on an idle runtime is never this late, so a later one means that the runtime stalled.
const LATE: Duration = Duration::from_millis(5);

/// Waits for `answer` for up to `deadline`, not counting time in which the runtime was stalled.
///
/// A reply passes through several tasks between the socket and here. After a stall, a plain timeout
/// fires before any of them has run, and overload would switch the limiter to its failure policy
/// just when it is needed. So the wait is cut into slices, and a slice that ends late is repeated.
/// Repeats are limited, so that a runtime that is always late still gives up.
pub(crate) async fn answer_within<T>(
    deadline: Duration,
    mut answer: impl Future<Output = T> + Unpin,
) -> Result<T, StoreError> {
    let (mut slices, mut repeats) = (SLICES, SLICES);
    let mut end = Instant::now();
    while slices > 0 {
        end += deadline / SLICES;
        if let Ok(result) = timeout_at(end, &mut answer).await {
            return Ok(result);
        }
        let late = end.elapsed() > LATE;
        if late {
            end = Instant::now();
        }
        if late && repeats > 0 {
            repeats -= 1;
        } else {
            slices -= 1;
        }
    }
    Err(StoreError::new(format!("no answer within {deadline:?}")))
}

/// Like [`answer_within`], but returns a failure and a timeout as the same kind of error.
pub(crate) async fn within<T>(
    deadline: Duration,
    answer: impl Future<Output = Result<T, StoreError>> + Unpin,
) -> Result<T, StoreError> {
    answer_within(deadline, answer).await?
}
