//! The open connections: the cap on them, and draining.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::Notify;

use super::activity::Activity;
use crate::{settings::Tuning, sync::lock};

/// How long to wait for an evicted connection to close before evicting another.
const PATIENCE: Duration = Duration::from_millis(20);

/// The open connections of one listener.
pub(crate) struct Connections {
    tuning: Tuning,
    /// The connections, oldest first, each with whether it has been asked to close.
    open: Mutex<BTreeMap<u64, (Arc<Activity>, bool)>>,
    closed: Notify,
}

/// An open connection. It counts against the cap until this is dropped.
pub(super) struct Registration {
    pub(super) activity: Arc<Activity>,
    connections: Arc<Connections>,
    id: u64,
}

impl Drop for Registration {
    fn drop(&mut self) {
        lock(&self.connections.open).remove(&self.id);
        self.connections.closed.notify_one();
        metrics::gauge!("weir_connections").decrement(1);
    }
}

impl Connections {
    pub(crate) fn new(tuning: Tuning) -> Arc<Self> {
        Arc::new(Self {
            tuning,
            open: Mutex::default(),
            closed: Notify::new(),
        })
    }

    pub(crate) fn count(&self) -> usize {
        lock(&self.open).len()
    }

    /// Waits for room under the cap, and adds a connection. Each must have a greater `id` than the last.
    pub(super) async fn register(self: &Arc<Self>, id: u64) -> Registration {
        while self.count() >= self.tuning.max_connections.get() as usize {
            self.make_room().await;
        }
        let activity = Activity::new(self.tuning);
        lock(&self.open).insert(id, (activity.clone(), false));
        metrics::gauge!("weir_connections").increment(1);
        Registration {
            activity,
            connections: self.clone(),
            id,
        }
    }

    /// Evicts the oldest connection that has not finished sending a request's head, or else the oldest
    /// idle one. So clients that never finish their headers cannot keep others out.
    pub(super) async fn make_room(&self) {
        {
            let mut open = lock(&self.open);
            let mut spare = open.iter().filter(|(_, (activity, asked))| {
                !asked && !activity.is_busy() && !activity.is_new()
            });
            let slow = spare
                .clone()
                .find(|(_, (activity, _))| activity.is_awaiting_head());
            let chosen = slow.or_else(|| spare.next()).map(|(&id, _)| id);
            if let Some((activity, asked)) = chosen.and_then(|id| open.get_mut(&id)) {
                *asked = true;
                activity.evicted.notify_one();
            }
        }
        let _ = tokio::time::timeout(PATIENCE, self.closed.notified()).await;
    }

    /// Closes the connections that have not finished draining.
    pub(crate) fn cut_off(&self) {
        (lock(&self.open).values()).for_each(|(activity, _)| activity.cut_off.notify_one());
    }

    /// Asks every connection to finish its requests and close, and waits until all have.
    pub(crate) async fn drain(&self) {
        lock(&self.open)
            .values()
            .for_each(|(activity, _)| activity.draining.notify_one());
        while self.count() > 0 {
            self.closed.notified().await;
        }
    }
}
