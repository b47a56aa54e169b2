//! Choosing the server for a request, and retrying the request when Redis says that it did not run.

use std::{
    sync::{
        Arc, Once, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use redis::ConnectionAddr;
use tokio::{
    runtime,
    sync::{Notify, oneshot},
};

use super::{
    batch::{self, Again, Fault, Job, Redirect},
    node::{Context, Node},
    script::{self, Form},
    skew::Skew,
    step::{self, Encoded, Reach, SLOTS},
    target::{Target, beside},
};
use crate::store::{Charge, Route, StoreError, Verdict};

const MAX_ATTEMPTS: u32 = 16;

/// No Cluster has more nodes than this. The bound stops redirects from adding nodes without end.
const MAX_NODES: usize = 2_048;

pub(super) struct Router {
    pub(super) context: Arc<Context>,
    table: RwLock<Table>,
    /// Whether different keys need different calls. Relaxed: a stale value costs a request one more call.
    splits: AtomicBool,
    skew: Skew,
}

struct Table {
    /// The server in the URL, for any slot whose owner is not known.
    first: Arc<Node>,
    /// The master of each slot. Empty unless Redis is known to be a Cluster.
    owners: Vec<Arc<Node>>,
    nodes: Vec<Arc<Node>>,
}

/// A request that has been queued.
pub(super) struct Sent {
    node: Arc<Node>,
    answer: oneshot::Receiver<Result<Verdict, Fault>>,
}

/// The first and last slot of a range, and the range's master.
pub(super) type Shard = (u16, u16, ConnectionAddr);

impl Router {
    /// Must be called on a tokio runtime.
    pub(super) fn start(target: Target) -> Arc<Self> {
        let (address, is_sharded) = (target.server.addr().clone(), target.is_sharded);
        let context = Arc::new(Context {
            target,
            runtime: runtime::Handle::current(),
            trouble: Notify::new(),
            foreign_warning: Once::new(),
        });
        let table = Table {
            first: Node::start(&context, address),
            owners: Vec::new(),
            nodes: Vec::new(),
        };
        Arc::new(Self {
            context,
            table: RwLock::new(table),
            splits: AtomicBool::new(is_sharded),
            skew: Skew::default(),
        })
    }

    /// Whether different keys need different calls.
    pub(super) fn splits(&self) -> bool {
        self.splits.load(Ordering::Relaxed)
    }

    pub(super) fn is_cluster(&self) -> bool {
        !self.read().owners.is_empty()
    }

    /// Identifies the set of servers that `charges` need.
    pub(super) fn route(&self, charges: &[Charge]) -> Route {
        let table = self.read();
        let owner = |charge: &Charge| {
            let slot = (!table.owners.is_empty()).then(|| step::slot_of(&charge.key));
            table.owner(slot).id
        };
        Route::through(charges.iter().map(owner))
    }

    /// Applies a new map of the slots. With no `shards`, everything goes to the server in the URL.
    ///
    /// A slot that the map leaves out keeps its master, because the node that gave the map may not
    /// have heard of that master yet.
    pub(super) fn assign(&self, shards: &[Shard]) {
        let table = &mut *self.write();
        if shards.is_empty() {
            table.owners.clear();
        }
        for (first, last, master) in shards {
            table.assign(&self.context, *first, *last, master);
        }
        let runs = table.owners.chunk_by(Arc::ptr_eq);
        let masters: Vec<_> = runs.map(|run| run[0].id).collect();
        table.nodes.retain(|node| masters.contains(&node.id));
        let splits = self.context.target.is_sharded || !shards.is_empty();
        self.splits.store(splits, Ordering::Relaxed);
    }

    /// The masters, including any that only a redirect has named.
    pub(super) fn addresses(&self) -> Vec<ConnectionAddr> {
        self.read()
            .nodes
            .iter()
            .map(|node| node.address.clone())
            .collect()
    }

    /// Queues the request at once, so that requests sent in order are run in order.
    pub(super) fn send(&self, charges: &[Charge]) -> Sent {
        self.queue(
            Encoded::all(charges, || Reach::at(self.skew.now())),
            None,
            None,
        )
    }

    /// The verdict on `charges`, which all have one key.
    pub(super) async fn call(&self, charges: &[Charge]) -> Result<Verdict, StoreError> {
        let verdict = self.answer(self.send(charges), charges).await?;
        verdict.ok_or_else(|| StoreError::not_applied("Redis answered CROSSSLOT for one key"))
    }

    /// Waits for the verdict on `charges`, which were `sent`. Returns `None` if each key needs a
    /// call of its own.
    pub(super) async fn answer(
        &self,
        mut sent: Sent,
        charges: &[Charge],
    ) -> Result<Option<Verdict>, StoreError> {
        match sent.wait().await {
            Ok(verdict) => Ok(Some(verdict)),
            Err(fault) => Box::pin(self.retry(sent, fault, charges)).await,
        }
    }

    #[cold]
    async fn retry(
        &self,
        mut sent: Sent,
        mut fault: Fault,
        charges: &[Charge],
    ) -> Result<Option<Verdict>, StoreError> {
        let (mut form, mut reach, mut was_stale) = (Form::Hash, None, false);
        let has_one_key = Charge::share_a_key(charges);
        for attempt in 1..MAX_ATTEMPTS {
            let mut asking = None;
            match fault {
                Fault::StaleConnection(_) if !was_stale => was_stale = true,
                Fault::Failed(error) | Fault::StaleConnection(error) => {
                    self.context.trouble.notify_one();
                    let address = &sent.node.address;
                    return Err(error.after(format_args!("cannot use Redis at {address}: ")));
                }
                Fault::NoScript => form = Form::Source,
                Fault::TryAgain => tokio::time::sleep(Duration::from_millis(2) * attempt).await,
                Fault::LacksEdges(needed) => {
                    self.skew.learn(needed.now);
                    reach = Some(needed);
                }
                Fault::CrossSlot => self.split(),
                Fault::Ask(to) => {
                    self.split();
                    asking = self.write().node(&self.context, &sent.target_of(&to));
                }
                Fault::Moved(to) => {
                    self.split();
                    // A call with several keys gets `MOVED` only if they share a slot, so the first
                    // key's slot will do.
                    let slot = step::slot_of(&charges[0].key);
                    self.write()
                        .assign(&self.context, slot, slot, &sent.target_of(&to));
                }
            }
            if self.splits() && !has_one_key {
                return Ok(None);
            }
            let again = Again {
                form,
                is_asking: asking.is_some(),
            };
            let steps = Encoded::all(charges, || {
                reach.unwrap_or_else(|| Reach::at(self.skew.now()))
            });
            sent = self.queue(steps, Some(again), asking);
            fault = match sent.wait().await {
                Ok(verdict) => return Ok(Some(verdict)),
                Err(fault) => fault,
            };
        }
        let why = format!("Redis turned a call back {MAX_ATTEMPTS} times, last with {fault:?}");
        let may_have_run = matches!(fault, Fault::Failed(error) if !error.is_not_applied());
        Err(StoreError::new(why).applied(may_have_run))
    }

    fn queue(&self, steps: Vec<Encoded>, again: Option<Again>, node: Option<Arc<Node>>) -> Sent {
        let slot = steps.first().filter(|_| self.splits()).map(Encoded::slot);
        let node = node.unwrap_or_else(|| self.read().owner(slot).clone());
        let (reply, answer) = oneshot::channel();
        let job = Job {
            steps,
            slot,
            again,
            reply,
        };
        match job.steps.len() {
            // Some Redis services refuse a script with no keys, so answer an empty request here.
            0 => drop(job.reply.send(Ok(Verdict::default()))),
            1..=script::MAX_STEPS => node.send(job),
            _ => {
                let error = StoreError::not_applied("a request is under more than 4,096 quotas");
                batch::fail([job], &Fault::Failed(error));
            }
        }
        Sent { node, answer }
    }

    fn split(&self) {
        self.splits.store(true, Ordering::Relaxed);
        self.context.trouble.notify_one();
    }

    fn read(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Table> {
        self.table.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn owner(&self, slot: Option<u16>) -> &Arc<Node> {
        (slot.and_then(|slot| self.owners.get(usize::from(slot)))).unwrap_or(&self.first)
    }

    fn node(&mut self, context: &Arc<Context>, address: &ConnectionAddr) -> Option<Arc<Node>> {
        let mut known = std::iter::once(&self.first).chain(&self.nodes);
        if let Some(node) = known.find(|node| node.address == *address) {
            return Some(node.clone());
        }
        let node = (self.nodes.len() < MAX_NODES).then(|| Node::start(context, address.clone()))?;
        self.nodes.push(node.clone());
        Some(node)
    }

    fn assign(&mut self, context: &Arc<Context>, first: u16, last: u16, master: &ConnectionAddr) {
        self.owners.resize(SLOTS.into(), self.first.clone());
        let node = self.node(context, master);
        if let Some((node, owners)) = node.zip(self.owners.get_mut(first.into()..=last.into())) {
            owners.fill(node);
        }
    }
}

impl Sent {
    async fn wait(&mut self) -> Result<Verdict, Fault> {
        let lost = |_| Err(Fault::Failed(StoreError::new("the connection was lost")));
        (&mut self.answer).await.unwrap_or_else(lost)
    }

    fn target_of(&self, redirect: &Redirect) -> ConnectionAddr {
        beside(&self.node.address, &redirect.host, redirect.port)
    }
}

#[cfg(all(test, feature = "calendar"))]
mod tests {
    use super::{super::parity::server::Redis, *};
    use crate::{
        Key, Quota, RedisStore,
        algorithm::Take,
        store::{Action, RuleId},
        time::DAY,
    };

    #[tokio::test]
    async fn a_month_ends_by_redis_clock_however_wrong_this_one_is() {
        let redis = Redis::start();
        let target = RedisStore::builder(redis.url()).target().unwrap();
        let (router, month) = (Router::start(target), Quota::per_month(9));
        let take = Action::Take(Take {
            cost: 1,
            ..Take::default()
        });
        let charges = [Charge::new(
            &RuleId::new("", "a"),
            Key::global(),
            0,
            month,
            take,
        )];
        let now = router.skew.now();
        for (wrong, remaining) in [(now - 900 * DAY, 8), (now + 900 * DAY, 7)] {
            router.skew.learn(wrong);
            let outcome = router.call(&charges).await.unwrap().outcomes[0];
            assert_eq!(Some(outcome.whole_at), month.window_end(outcome.now));
            assert_eq!(outcome.remaining, remaining);
            assert!(router.skew.now().abs_diff(now) < DAY);
        }
    }

    #[tokio::test]
    async fn a_slot_keeps_its_master_when_a_node_that_has_not_met_it_draws_the_map() {
        let servers = [(); 3].map(|()| Redis::start());
        let [first, a, b] = servers
            .each_ref()
            .map(|redis| RedisStore::builder(redis.url()).target().unwrap());
        let [a, b] = [a, b].map(|target| target.server.addr().clone());
        let router = Router::start(first);
        router.assign(&[(0, 99, a.clone()), (100, SLOTS - 1, b.clone())]);
        router.assign(&[(0, 99, a.clone())]);
        assert_eq!(router.read().owner(Some(100)).address, b);
        router.assign(&[(0, SLOTS - 1, a.clone())]);
        assert_eq!(router.addresses(), [a]);
    }
}
