//! Finding out whether Redis is a Cluster, and following its slots.

use std::{sync::Arc, time::Duration};

use redis::{ConnectionAddr, Value, aio::MultiplexedConnection};
use tokio::time::{Instant, sleep, timeout};

use super::{
    hedge::first_success,
    probe::Probe,
    router::{Router, Shard},
    target::{Target, ask, beside},
};
use crate::store::StoreError;

/// How often to ask for the slots. A frozen master sends no redirect, so only polling finds its successor.
const ASK_EVERY: Duration = Duration::from_secs(1);
const LEAST_PAUSE: Duration = Duration::from_millis(100);
const WARN_EVERY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Topology {
    /// The connection to the node that answered last, and when it was opened.
    connection: Option<(ConnectionAddr, MultiplexedConnection, Instant)>,
    /// Every node that has been heard of, replicas too. Any of them can be asked next.
    known: Vec<ConnectionAddr>,
    turn: usize,
    warned: Option<Instant>,
}

/// The result of asking for the slots.
pub(super) enum Survey {
    Cluster(Vec<Shard>),
    /// The server in the URL says that it is not a Cluster.
    Single,
    /// The command was refused. The server may be a single one whose user lacks the permission, a
    /// proxy, or a Cluster whose slots can be learnt only from redirects.
    Refused(StoreError),
    Unreachable(StoreError),
}

impl Topology {
    /// Asks one node after another for the slots, until one answers. `masters` may include nodes
    /// that are not in `known` yet.
    pub(super) async fn survey(&mut self, target: &Target, masters: Vec<ConnectionAddr>) -> Survey {
        let mut seeds = self.known.clone();
        self.turn += 1;
        seeds.rotate_left(self.turn % self.known.len().max(1));
        let configured = [target.server.addr()]
            .into_iter()
            .chain(&target.cluster_nodes);
        for address in configured.cloned().chain(masters) {
            if !seeds.contains(&address) {
                seeds.push(address);
            }
        }
        let kept = self
            .connection
            .take()
            .map(|(address, connection, since)| (address, Some((connection, since))));
        let candidates = kept
            .into_iter()
            .chain(seeds.into_iter().map(|seed| (seed, None)));
        let attempts = candidates.map(async |(address, kept)| {
            let (mut connection, since) = match kept {
                Some(kept) => kept,
                None => {
                    let connection = target.open(&address).await;
                    (connection.map_err(Survey::Unreachable)?, Instant::now())
                }
            };
            let reply = ask(&mut connection, redis::cmd("CLUSTER").arg("SLOTS")).await;
            let reply = match reply {
                Ok(reply) => reply,
                // twemproxy hangs up on a command that it does not know.
                Err(error) if has_hung_up(&mut connection, target, &address).await => {
                    Err(Survey::Refused(error))?
                }
                Err(error) => Err(Survey::Unreachable(error))?,
            };
            let found = read(reply, &address, target)?;
            Ok((found, (address, connection, since)))
        });
        match first_success(attempts).await {
            Ok(((shards, nodes), connection)) => {
                (self.known, self.connection) = (nodes, Some(connection));
                Survey::Cluster(shards)
            }
            Err(failures) => {
                let rank = |survey: &Survey| match survey {
                    Survey::Single => 0,
                    Survey::Refused(_) => 1,
                    _ => 2,
                };
                failures
                    .into_iter()
                    .min_by_key(rank)
                    .unwrap_or(Survey::Single)
            }
        }
    }

    /// Keeps the router's slots current, starting from `survey`. It never ends.
    ///
    /// With no survey, Redis has not been reached yet, and `probe` has still to run.
    pub(super) async fn follow(
        mut self,
        router: Arc<Router>,
        mut survey: Option<Survey>,
        probe: Probe,
    ) {
        let (context, mut assigned) = (&router.context, Vec::new());
        let (mut is_troubled, mut probe) = (true, survey.is_none().then_some(probe));
        loop {
            let survey = match survey.take() {
                Some(survey) => survey,
                None => self.survey(&context.target, router.addresses()).await,
            };
            let (is_answered, is_reached) = (
                matches!(survey, Survey::Cluster(_)),
                !matches!(survey, Survey::Unreachable(_)),
            );
            match survey {
                // After trouble, apply even an unchanged map, because a redirect may have changed
                // the router's copy.
                Survey::Cluster(shards) if is_troubled || shards != assigned => {
                    router.assign(&shards);
                    assigned = shards;
                }
                Survey::Single if router.is_cluster() => {
                    assigned.clear();
                    router.assign(&assigned);
                }
                Survey::Refused(error) if router.is_cluster() => self.warn(&error),
                _ => {}
            }
            if let Some(probe) = probe.take_if(|_| is_reached) {
                probe.warn_of_shards(&router).await;
            }
            sleep(if is_answered { LEAST_PAUSE } else { ASK_EVERY }).await;
            is_troubled = if is_reached && !router.is_cluster() {
                until_split(&router).await;
                true
            } else {
                let trouble = context.trouble.notified();
                timeout(
                    if is_answered {
                        ASK_EVERY
                    } else {
                        Duration::ZERO
                    },
                    trouble,
                )
                .await
                .is_ok()
            };
            // After trouble, ask another node. One that is cut off from the others keeps naming
            // masters that have been replaced.
            (self.connection).take_if(|(.., since)| is_troubled && since.elapsed() > ASK_EVERY);
        }
    }

    fn warn(&mut self, error: &StoreError) {
        if self.warned.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            self.warned = Some(Instant::now());
            tracing::warn!(%error, "Redis is a Cluster but refuses CLUSTER SLOTS, so a failover cannot be followed; give its user the right +cluster|slots");
        }
    }
}

/// Whether the server hangs up on `CLUSTER SLOTS`: it has closed the `old` connection, and on a new
/// one it answers a PING and then fails that command again.
async fn has_hung_up(
    old: &mut MultiplexedConnection,
    target: &Target,
    address: &ConnectionAddr,
) -> bool {
    let ping = redis::cmd("PING");
    let refused = timeout(LEAST_PAUSE, old.send_packed_command(&ping)).await;
    let Ok(Err(_)) = refused else { return false };
    let Ok(mut new) = target.open(address).await else {
        return false;
    };
    ask(&mut new, &ping).await.is_ok()
        && ask(&mut new, redis::cmd("CLUSTER").arg("SLOTS"))
            .await
            .is_err()
}

/// Waits until there is reason to think that a single server has become a Cluster.
async fn until_split(router: &Router) {
    loop {
        router.context.trouble.notified().await;
        if router.splits() {
            return;
        }
    }
}

/// The shards and all the nodes in a reply to `CLUSTER SLOTS`, from the node at `asked`.
fn read(
    reply: Value,
    asked: &ConnectionAddr,
    target: &Target,
) -> Result<(Vec<Shard>, Vec<ConnectionAddr>), Survey> {
    let ranges = match reply {
        Value::Array(ranges) => ranges,
        Value::ServerError(error) => {
            let message = format!("{} {}", error.code(), error.details().unwrap_or_default());
            let is_single =
                message.contains("cluster support disabled") && asked == target.server.addr();
            return Err(match error.code() {
                "LOADING" | "BUSY" => Survey::Unreachable(StoreError::new(message)),
                "NOAUTH" => Survey::Unreachable(StoreError::new(message).by_mistake(true)),
                _ if is_single => Survey::Single,
                _ => Survey::Refused(StoreError::new(message)),
            });
        }
        _ => Vec::new(),
    };
    let number = |value: &Value| match value {
        Value::Int(number) => u16::try_from(*number).ok(),
        _ => None,
    };
    let address = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else {
            return None;
        };
        let host = match host {
            Value::BulkString(host) => str::from_utf8(host).ok()?,
            _ => "",
        };
        Some(beside(asked, host, number(port)?))
    };
    let (mut shards, mut nodes) = (Vec::new(), Vec::new());
    for range in &ranges {
        if let Some([first, last, servers @ ..]) = range.as_sequence()
            && let Some(master) = servers.first().and_then(address)
            && let Some((first, last)) = number(first).zip(number(last))
        {
            shards.push((first, last, master));
            for node in servers.iter().filter_map(address) {
                if !nodes.contains(&node) {
                    nodes.push(node);
                }
            }
        }
    }
    if shards.is_empty() {
        return Err(Survey::Unreachable(StoreError::new(
            "the Cluster's slots have no masters",
        )));
    }
    Ok((shards, nodes))
}
