//! One client connection, from its opening to its close.

use std::{
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use http::Version;
use tokio::task::JoinHandle;

use super::{
    Client, Serve,
    activity::{Activity, Ending},
    http1, http2, opening,
    socket::Socket,
};
use crate::settings::Latest;

/// How long a closing connection waits for a request that may be on its way.
const HEAD_GRACE: Duration = Duration::from_millis(500);

pub(super) async fn serve<S: Serve>(
    mut socket: Socket,
    peer: SocketAddr,
    latest: Latest,
    make: Arc<impl Fn(Client) -> S>,
) -> Option<()> {
    let activity = socket.activity().clone();
    let mut watch = Watch::start(&activity);
    let is_proxied = activity.tuning.proxy_protocol
        && opening::is_trusted(peer, latest.load().config.client_ip());
    let (peer, version) = watch
        .during(opening::read(&mut socket, peer, is_proxied))
        .await?
        .ok()?;
    let client = Client { peer, activity };
    let service = make(client.clone());
    if version == Version::HTTP_2 {
        // Boxed, so that HTTP/2's state does not enlarge the future of every connection.
        Box::pin(async {
            let connection = watch
                .during(http2::open(socket, client, service))
                .await?
                .ok()?;
            watch.run(connection, |it| it.get_mut().shut_down()).await
        })
        .await
    } else {
        let connection = http1::open(socket, client, service);
        watch.run(connection, |it| it.graceful_shutdown()).await
    }
}

/// Decides when a connection should close. It runs as a separate task, so that its timer and signals
/// are not polled for every request.
struct Watch {
    activity: Arc<Activity>,
    ending: JoinHandle<Ending>,
}

impl Watch {
    fn start(activity: &Arc<Activity>) -> Self {
        Self {
            activity: activity.clone(),
            ending: tokio::spawn(ending(activity.clone())),
        }
    }

    /// Runs `work`. Returns `None` if the connection should close before that is done.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            _ = &mut self.ending => None,
        }
    }

    async fn run<C: Future>(
        &mut self,
        connection: C,
        shut_down: impl FnOnce(Pin<&mut C>),
    ) -> Option<()> {
        let (mut connection, activity) = (pin!(connection), &self.activity);
        let ending = tokio::select! {
            biased;
            _ = &mut connection => return None,
            ending = &mut self.ending => ending.ok()?,
        };
        // hyper would wait for the rest of a head that may never come.
        if matches!(ending, Ending::Abrupt) || activity.is_awaiting_head() {
            return None;
        }
        shut_down(connection.as_mut());
        // HTTP/2 waits for the client to acknowledge GOAWAY. A client that never sent a request must
        // not be able to hold its connection open by staying silent.
        let overdue = async {
            tokio::time::sleep(HEAD_GRACE).await;
            if activity.has_served() {
                activity.overdue().await;
            }
        };
        tokio::select! {
            _ = connection => None,
            () = overdue => None,
            () = activity.cut_off.notified() => None,
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.ending.abort();
    }
}

async fn ending(activity: Arc<Activity>) -> Ending {
    let drained = async {
        activity.draining.notified().await;
        if activity.is_awaiting_head() {
            tokio::time::sleep(HEAD_GRACE).await;
        }
    };
    tokio::select! {
        ending = activity.overdue() => ending,
        () = activity.evicted.notified() => Ending::Graceful,
        () = drained => Ending::Graceful,
    }
}
