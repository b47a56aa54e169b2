//! Asking several servers, any of which may hang.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};

const HEAD_START: Duration = Duration::from_millis(200);

/// The first of `attempts` to succeed, or all their errors. Each starts when another has failed, or
/// the one before has had a head start.
pub(super) async fn first_success<T, E>(
    attempts: impl IntoIterator<Item = impl Future<Output = Result<T, E>>>,
) -> Result<T, Vec<E>> {
    let (mut running, mut errors) = (FuturesUnordered::new(), Vec::new());
    for attempt in attempts {
        running.push(attempt);
        match tokio::time::timeout(HEAD_START, running.next()).await {
            Ok(Some(Ok(found))) => return Ok(found),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) | Err(_) => {}
        }
    }
    while let Some(result) = running.next().await {
        match result {
            Ok(found) => return Ok(found),
            Err(error) => errors.push(error),
        }
    }
    Err(errors)
}
