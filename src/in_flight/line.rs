//! Who waits for a place under one key: highest priority first, then lowest rank, then in order.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    task::Waker,
};

use crate::Priority;

/// What a line needs to know of a request.
pub(super) trait Ranked: Clone {
    fn lane(&self) -> u64;
    fn priority(&self) -> Priority;
    fn rank(&self) -> f64;
    /// Its cost, and its tenant's weight.
    fn backlog(&self) -> (u64, u64);
}

/// Each tenant has a lane for each priority, and only the first of a lane is ranked. So the length of
/// a tenant's backlog has no bearing on anyone's turn. Without tenants, each priority is one lane.
pub(super) struct Line<D> {
    order: BTreeMap<Turn, u64>,
    lanes: HashMap<u64, Lane<D>>,
    total: Backlog,
}

/// The bits of a rank, which is never negative, order as the rank does.
type Turn = (Reverse<Priority>, u64, Arrival);

pub(super) type Arrival = u64;

struct Lane<D> {
    waiters: BTreeMap<Arrival, Entry<D>>,
    /// `None` while it is not in the order.
    turn: Option<Turn>,
    backlog: Backlog,
}

pub(super) struct Entry<D> {
    claim: D,
    pub(super) waker: Option<Waker>,
}

/// What is waiting, in one lane or in all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    pub(crate) cost: u64,
    pub(crate) weight: u64,
}

impl<D: Ranked> Line<D> {
    pub(super) fn new() -> Self {
        Self {
            order: BTreeMap::new(),
            lanes: HashMap::new(),
            total: Backlog::default(),
        }
    }

    #[cfg(feature = "sidecar")]
    pub(super) fn len(&self) -> usize {
        self.lanes.values().map(|lane| lane.waiters.len()).sum()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub(super) fn join(&mut self, arrival: Arrival, claim: &D) {
        let (cost, weight) = claim.backlog();
        let lane = self.lanes.entry(claim.lane()).or_insert_with(|| Lane {
            waiters: BTreeMap::new(),
            turn: None,
            backlog: Backlog::default(),
        });
        if lane.waiters.is_empty() {
            lane.backlog.weight = weight;
            self.total.weight += weight;
        }
        lane.backlog.cost += cost;
        self.total.cost += cost;
        let waiter = Entry {
            claim: claim.clone(),
            waker: None,
        };
        lane.waiters.insert(arrival, waiter);
        self.rerank(claim.lane());
    }

    /// The waiter whose turn it is.
    pub(super) fn first(&self) -> Option<(Arrival, &D)> {
        let (&(.., arrival), lane) = self.order.first_key_value()?;
        Some((arrival, &self.lanes.get(lane)?.waiters.get(&arrival)?.claim))
    }

    pub(super) fn find(&mut self, lane: u64, arrival: Arrival) -> Option<&mut Entry<D>> {
        self.lanes.get_mut(&lane)?.waiters.get_mut(&arrival)
    }

    /// [`rerank`](Self::rerank) must follow.
    pub(super) fn remove(&mut self, lane: u64, arrival: Arrival) -> Option<Entry<D>> {
        let lane = self.lanes.get_mut(&lane)?;
        let waiter = lane.waiters.remove(&arrival)?;
        let (cost, _) = waiter.claim.backlog();
        lane.backlog.cost -= cost;
        self.total.cost -= cost;
        Some(waiter)
    }

    /// Puts a lane where its first waiter now belongs.
    pub(super) fn rerank(&mut self, id: u64) {
        let Some(lane) = self.lanes.get_mut(&id) else {
            return;
        };
        if let Some(turn) = lane.turn {
            self.order.remove(&turn);
        }
        if let Some((&arrival, Entry { claim, .. })) = lane.waiters.first_key_value() {
            let turn = (Reverse(claim.priority()), claim.rank().to_bits(), arrival);
            lane.turn = Some(turn);
            self.order.insert(turn, id);
        } else {
            self.total.weight -= lane.backlog.weight;
            self.lanes.remove(&id);
        }
    }

    /// The backlog of one lane, and of all.
    pub(super) fn backlog(&self, lane: u64) -> (Backlog, Backlog) {
        let own = self.lanes.get(&lane).map(|lane| lane.backlog);
        (own.unwrap_or_default(), self.total)
    }
}
