//! Keeping the key set current.

use std::{
    path::Path,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{
    Request, StatusCode, Version,
    header::{ACCEPT, HOST, USER_AGENT},
    uri::PathAndQuery,
};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tokio::{
    sync::Notify,
    task::spawn_blocking,
    time::{Instant, sleep, sleep_until, timeout},
};
use tower_weir::{__sidecar::Throttle, config::Source};

use super::key_set::{Exposure, KeySet};
use crate::{
    error::BoxError,
    settings::{KeysAt, Origin},
    upstream::Dialer,
};

const MAX_BYTES: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(5);

/// How often the key set is fetched.
struct Pace {
    every: Duration,
    /// The wait after a failed fetch. It doubles with each further failure, up to `least_gap`.
    first_retry: Duration,
    /// The minimum time between fetches caused by a token with an unknown `kid`, since any client can
    /// send such a token.
    least_gap: Duration,
}

impl Pace {
    fn of(place: &KeysAt) -> Self {
        let (every, first_retry, least_gap) = match place {
            KeysAt::File(_) => (5, 1, 1),
            KeysAt::Address(..) => (600, 1, 30),
        };
        Self {
            every: Duration::from_secs(every),
            first_retry: Duration::from_secs(first_retry),
            least_gap: Duration::from_secs(least_gap),
        }
    }
}

/// The last key set that was read from a file or a URL. The task that refreshes it ends some time after
/// this is dropped.
pub(super) struct Keys {
    pub(super) place: KeysAt,
    pub(super) set: ArcSwap<KeySet>,
    doubt: Arc<Notify>,
    warning: Throttle,
}

impl Keys {
    /// Fetches the key set once and starts the task that refreshes it. Also returns the result of
    /// that first fetch.
    pub(super) async fn start(place: KeysAt) -> (Arc<Self>, Result<(), BoxError>) {
        let keys = Arc::new(Self {
            place,
            set: ArcSwap::default(),
            doubt: Arc::default(),
            warning: Throttle::new(Duration::from_secs(60)),
        });
        let first = keys.refresh().await;
        tokio::spawn(follow(
            Arc::downgrade(&keys),
            Pace::of(&keys.place),
            keys.doubt.clone(),
            first.is_ok(),
        ));
        (keys, first)
    }

    /// Asks for an early refresh, because the key set may have changed.
    pub(super) fn doubt(&self) {
        self.doubt.notify_one();
    }

    async fn refresh(&self) -> Result<(), BoxError> {
        let fetched = match self.place.clone() {
            KeysAt::File(path) => spawn_blocking(move || read_file(&path)).await?,
            KeysAt::Address(origin, target) => (timeout(TIMEOUT, download(origin, target)).await)
                .unwrap_or_else(|_| Err(format!("no answer within {TIMEOUT:?}").into()))
                .map_err(|why| format!("cannot fetch {}: {why}", self.place).into()),
        };
        let outcome = if fetched.is_ok() { "ok" } else { "failed" };
        metrics::counter!("weir_jwks_fetches_total", "outcome" => outcome).increment(1);
        // An empty set takes effect too: the issuer may have withdrawn its only key.
        self.set.store(fetched?.into());
        let usable = self.set.load().usable().map(drop);
        Ok(usable.map_err(|why| format!("cannot use {}: {why}", self.place))?)
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        self.doubt();
    }
}

async fn follow(keys: Weak<Keys>, pace: Pace, doubt: Arc<Notify>, mut is_good: bool) {
    let (mut retry, mut may_doubt) = (pace.first_retry, Instant::now());
    loop {
        if is_good {
            retry = pace.first_retry;
            if timeout(pace.every, doubt.notified()).await.is_ok() {
                sleep_until(may_doubt).await;
                may_doubt = Instant::now() + pace.least_gap;
            }
        } else {
            sleep(retry).await;
            retry = pace.least_gap.min(2 * retry);
        }
        let Some(keys) = keys.upgrade() else { return };
        let result = keys.refresh().await;
        // This fetch also satisfies any call of `doubt` that came while it ran, so clear that notification.
        drop(timeout(Duration::ZERO, doubt.notified()).await);
        is_good = result.is_ok();
        if let Err(error) = result
            && keys.warning.is_due()
        {
            match keys.set.load().len() {
                0 => tracing::warn!(%error, "there is no usable key, so no token has claims"),
                keys => tracing::warn!(%error, keys, "keeping the last key set that could be read"),
            }
        }
    }
}

pub(crate) fn read_file(path: &Path) -> Result<KeySet, BoxError> {
    let keys = KeySet::parse(Source::read(path)?.as_str(), Exposure::Private);
    Ok(keys.map_err(|why| format!("cannot use {}: {why}", path.display()))?)
}

/// Redirects are not followed, since one could lead to a server that the configuration file does not name.
async fn download(origin: Origin, target: PathAndQuery) -> Result<KeySet, BoxError> {
    let request = Request::get(target.as_str())
        .header(HOST, origin.authority.as_str())
        .header(ACCEPT, "application/json")
        .header(USER_AGENT, "weir")
        .body(Empty::<Bytes>::new())?;
    // Loading the system's root certificates blocks.
    let dialer = spawn_blocking(move || Dialer::new(&origin, TIMEOUT)).await??;
    let stream = TokioIo::new(dialer.dial(Version::HTTP_11).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    let answer = async move {
        let response = sender.send_request(request).await?;
        if response.status() != StatusCode::OK {
            return Err(format!("it answered {}", response.status()).into());
        }
        Limited::new(response.into_body(), MAX_BYTES)
            .collect()
            .await
    };
    let (body, _) = tokio::join!(answer, connection);
    let text = String::from_utf8_lossy(&body?.to_bytes()).into_owned();
    Ok(KeySet::parse(
        text.trim_start_matches('\u{feff}'),
        Exposure::Public,
    )?)
}
