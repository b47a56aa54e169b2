//! The queue for places under one key. It is ordered by highest priority, then lowest rank, then arrival.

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
    /// The request's cost, and its tenant's weight.
    fn backlog(&self) -> (u64, u64);
}

/// Each tenant has a lane for each priority, and only the first waiter in a lane is ranked. So the length
/// of a tenant's backlog does not affect anyone's turn. Without tenants, each priority is one lane.
pub(super) struct Line<D> {
    order: BTreeMap<Turn, u64>,
    lanes: HashMap<u64, Lane<D>>,
    total: Backlog,
}

/// A lane's sort key: priority, rank and arrival. The rank is stored as the bits of its float,
/// which sort correctly because a rank is never negative.
type Turn = (Reverse<Priority>, u64, Arrival);

pub(super) type Arrival = u64;

struct Lane<D> {
    waiters: BTreeMap<Arrival, Entry<D>>,
    /// The lane's key in `order`, or `None` if it has not been ranked yet.
    turn: Option<Turn>,
    backlog: Backlog,
}

pub(super) struct Entry<D> {
    claim: D,
    pub(super) waker: Option<Waker>,
}

/// The total cost and tenant weight of the waiters, in one lane or in all.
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

    /// Removes a waiter. The caller must then call [`rerank`](Self::rerank).
    pub(super) fn remove(&mut self, lane: u64, arrival: Arrival) -> Option<Entry<D>> {
        let lane = self.lanes.get_mut(&lane)?;
        let waiter = lane.waiters.remove(&arrival)?;
        let (cost, _) = waiter.claim.backlog();
        lane.backlog.cost -= cost;
        self.total.cost -= cost;
        Some(waiter)
    }

    /// Moves a lane to the position that its first waiter now has in the order, or drops the lane
    /// if it is empty.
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

    /// The backlog of one lane, and that of the whole line.
    pub(super) fn backlog(&self, lane: u64) -> (Backlog, Backlog) {
        let own = self.lanes.get(&lane).map(|lane| lane.backlog);
        (own.unwrap_or_default(), self.total)
    }
}
