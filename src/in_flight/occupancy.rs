//! Counting what is in flight, and handing out places.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    task::Waker,
};

use smallvec::SmallVec;

use super::{
    InFlight, Permit,
    adaptive::Controller,
    line::{Arrival, Line, Ranked},
};
use crate::{
    Clock, Overload, Priority,
    fair::{CapShares, QuotaShares, Room, ShareClaim, Tenant},
    sync::lock,
};

/// One rule's requests in flight.
pub(crate) struct Occupancy {
    pub(super) rule: Box<str>,
    pub(super) cap: InFlight,
    /// Lock order: take this lock before those of the controller and the shares.
    pub(super) keys: Arc<Mutex<Keys>>,
    pub(super) controller: Option<Arc<Mutex<Controller>>>,
    shares: Shares,
    /// How many times a rule of this name has been replaced.
    generation: u64,
}

/// The usage by which tenants are ranked.
#[derive(Clone)]
enum Shares {
    /// The places that they have held.
    Cap(Arc<CapShares>),
    /// The tokens that they have spent.
    Quota(Arc<QuotaShares>),
}

#[derive(Default)]
pub(super) struct Keys {
    /// Indexed by the key's fingerprint. A key has an entry only while it has a request in flight
    /// or waiting, which bounds the size of the map.
    places: HashMap<u64, Places>,
    arrivals: Arrival,
}

#[derive(Default)]
struct Places {
    held: u64,
    /// The waiters, and the newest version of the rule, so that a new cap applies to requests that
    /// already wait.
    line: Option<Box<(Line<CapClaim>, Arc<Occupancy>)>>,
}

/// What a request asks of a cap.
#[derive(Clone)]
pub(crate) struct CapClaim {
    pub(crate) occupancy: Arc<Occupancy>,
    pub(crate) key: u64,
    /// How many places the request takes.
    pub(crate) places: u64,
    /// The client's own cap, if its tier gives one.
    pub(crate) tier: Option<u32>,
    pub(crate) priority: Priority,
    pub(crate) overload: Overload,
    /// The tenant, and the cost that counts against its share.
    pub(crate) tenant: Option<(Tenant, u64)>,
    pub(crate) clock: Clock,
}

/// Tasks to wake, once no lock is held.
#[must_use]
#[derive(Default)]
pub(super) struct Wakers(SmallVec<[Waker; 2]>);

impl Wakers {
    pub(super) fn wake(self) {
        self.0.into_iter().for_each(Waker::wake);
    }
}

impl Occupancy {
    /// `previous` is the rule that this one replaces. Its requests in flight count against the new cap.
    pub(crate) fn new(rule: &str, cap: &InFlight, previous: Option<&Self>) -> Self {
        let controller = match previous {
            _ if cap.is_fixed() => None,
            Some(previous)
                if previous.cap.range == cap.range
                    && previous.cap.signal.is_some() == cap.signal.is_some() =>
            {
                previous.controller.clone()
            }
            _ => Some(Arc::new(Mutex::new(Controller::new(&cap.range)))),
        };
        Self {
            rule: rule.into(),
            cap: cap.clone(),
            keys: previous.map(|it| it.keys.clone()).unwrap_or_default(),
            controller,
            shares: previous.map_or_else(|| Shares::Cap(Arc::default()), |it| it.shares.clone()),
            generation: previous.map_or(0, |it| it.generation + 1),
        }
    }

    /// Applies this cap to the requests that are still waiting under the rule that it replaces.
    pub(crate) fn take_over(self: &Arc<Self>) {
        let mut wakers = Wakers::default();
        for places in lock(&self.keys).places.values_mut() {
            if let Some(line) = &mut places.line {
                line.1 = self.clone();
                wakers.0.extend(places.hand_out().0);
            }
        }
        wakers.wake();
    }

    /// A fixed cap whose line is ranked by a quota's `shares`.
    pub(crate) fn ranked_by(shares: Arc<QuotaShares>, cap: u32) -> Self {
        Self {
            shares: Shares::Quota(shares),
            ..Self::new("", &InFlight::max(cap), None)
        }
    }

    /// The most that the cap can be, for a client of that `tier`.
    pub(crate) fn max(&self, tier: Option<u32>) -> u64 {
        tier.unwrap_or(*self.cap.range.end()).into()
    }

    /// The places that are held and the requests that wait, over all keys.
    #[cfg(feature = "sidecar")]
    pub(crate) fn totals(&self) -> (u64, u64) {
        let waiting = |it: &Places| it.line.as_ref().map_or(0, |line| line.0.len() as u64);
        (lock(&self.keys).places.values())
            .fold((0, 0), |sum, it| (sum.0 + it.held, sum.1 + waiting(it)))
    }

    #[cfg(feature = "sidecar")]
    pub(crate) fn adapted(&self) -> Option<u64> {
        Some(lock(self.controller.as_ref()?).cap_for(Priority::default()))
    }

    /// Whether `claim` can have its places now, beside those `held`.
    fn fits(&self, claim: &CapClaim, held: u64) -> bool {
        let mut controller = self.controller.as_deref().map(lock);
        let cap =
            (controller.as_ref()).map_or(self.max(claim.tier), |it| it.cap_for(claim.priority));
        let reserve = claim.overload.reserve_for(claim.priority, cap);
        // On an idle key, admit any request that the cap can ever hold, whatever its reserve.
        let free = (cap - reserve).max(claim.places).saturating_sub(held);
        let fits = match claim.cap_shares() {
            Some((shares, share)) => {
                let overload = &claim.overload;
                let room = Room {
                    cap,
                    held,
                    overload,
                };
                shares.allows(&share, &room, free, claim.clock.micros())
            }
            None => claim.places <= free,
        };
        if let Some(controller) = &mut controller {
            controller.arrived(held, fits);
        }
        fits
    }
}

impl CapClaim {
    /// Returns a permit if there is room. Otherwise, if `may_wait`, returns a permit that
    /// [waits](Permit::is_waiting) in the line.
    pub(crate) fn enter(self, may_wait: bool) -> Option<Permit> {
        if self.places > self.occupancy.max(self.tier) {
            return None;
        }
        let occupancy = &self.occupancy;
        let mut keys = lock(&occupancy.keys);
        keys.arrivals += 1;
        let arrival = keys.arrivals;
        let places = keys.places.entry(self.key).or_default();
        let fits = occupancy.fits(&self, places.held);
        // If others are waiting, go through the line even if there is room. A request that may not
        // wait cannot join the line, so it is refused rather than overtake them.
        if fits && places.line.is_none() {
            places.take(&self);
            drop(keys);
            return Some(Permit::new(self, arrival, false));
        } else if !may_wait {
            return None;
        }
        let wakers = places.join(arrival, &self);
        let is_waiting = keys.waiter(&self, arrival).is_some();
        drop(keys);
        wakers.wake();
        Some(Permit::new(self, arrival, is_waiting))
    }

    /// Whether any request holds a place under this claim's key.
    pub(crate) fn has_rivals(&self) -> bool {
        lock(&self.occupancy.keys).places.contains_key(&self.key)
    }

    /// A permit, whether or not there is room.
    pub(crate) fn force(&self) -> Permit {
        let mut keys = lock(&self.occupancy.keys);
        keys.places.entry(self.key).or_default().take(self);
        Permit::new(self.clone(), keys.arrivals, false)
    }

    pub(crate) fn share(&self) -> Option<ShareClaim> {
        self.tenant.map(|(tenant, cost)| ShareClaim {
            limit: self.key,
            priority: self.priority,
            tenant,
            cost,
        })
    }

    fn cap_shares(&self) -> Option<(&CapShares, ShareClaim)> {
        match &self.occupancy.shares {
            Shares::Cap(shares) => Some((shares, self.share()?)),
            Shares::Quota(_) => None,
        }
    }
}

impl Ranked for CapClaim {
    fn priority(&self) -> Priority {
        self.priority
    }

    fn lane(&self) -> u64 {
        (self.share()).map_or(self.priority as u64, |share| share.account())
    }

    fn rank(&self) -> f64 {
        self.share()
            .map_or(0.0, |share| match &self.occupancy.shares {
                Shares::Cap(shares) => shares.rank(&share),
                Shares::Quota(shares) => shares.rank(&share),
            })
    }

    fn backlog(&self) -> (u64, u64) {
        (self.tenant).map_or((self.places, 1), |(it, cost)| (cost, it.weight().into()))
    }
}

impl Keys {
    pub(super) fn line(&mut self, key: u64) -> Option<&mut Line<CapClaim>> {
        Some(&mut self.places.get_mut(&key)?.line.as_mut()?.0)
    }

    /// The slot for a request's waker, or `None` if the request is no longer waiting.
    pub(super) fn waiter(
        &mut self,
        claim: &CapClaim,
        arrival: Arrival,
    ) -> Option<&mut Option<Waker>> {
        Some(&mut self.line(claim.key)?.find(claim.lane(), arrival)?.waker)
    }

    /// Takes a request out of the line if it is still waiting, and otherwise frees its places.
    pub(super) fn leave(&mut self, claim: &CapClaim, arrival: Option<Arrival>) -> Wakers {
        let Some(places) = self.places.get_mut(&claim.key) else {
            return Wakers::default();
        };
        let mut line = places.line.as_mut().map(|line| &mut line.0);
        let waiter = (line.as_mut().zip(arrival))
            .and_then(|(line, arrival)| line.remove(claim.lane(), arrival));
        if waiter.is_none() {
            if let Some((shares, share)) = claim.cap_shares() {
                shares.leave(&share, places.held);
            }
            places.held -= claim.places;
        }
        if let Some(line) = line {
            line.rerank(claim.lane());
        }
        let mut wakers = places.hand_out();
        // Dropping a waker can drop its task, and with it another permit, so that must happen
        // outside the lock.
        wakers.0.extend(waiter.and_then(|waiter| waiter.waker));
        if places.held == 0 {
            self.places.remove(&claim.key);
        }
        wakers
    }

    /// Frees a request's places and puts it in the line. The claim must have no tenant.
    pub(super) fn step_back(&mut self, claim: &CapClaim, arrival: Arrival) -> Wakers {
        let places = self.places.entry(claim.key).or_default();
        places.held -= claim.places;
        places.join(arrival, claim)
    }

    /// Hands out places until `count` are held, whatever the cap.
    pub(super) fn let_in(&mut self, key: u64, count: u64) -> Wakers {
        (self
            .places
            .get_mut(&key)
            .map(|it| it.hand_out_at_least(count)))
        .unwrap_or_default()
    }

    /// Hands out the places that have become free because the cap was raised.
    pub(super) fn refill(&mut self, key: u64) -> Wakers {
        (self.places.get_mut(&key).map(Places::hand_out)).unwrap_or_default()
    }
}

impl Places {
    fn take(&mut self, claim: &CapClaim) {
        self.held += claim.places;
        if let Some((shares, share)) = claim.cap_shares() {
            shares.enter(&share);
        }
    }

    fn join(&mut self, arrival: Arrival, claim: &CapClaim) -> Wakers {
        let occupancy = &claim.occupancy;
        let (line, rule) =
            &mut **(self.line).get_or_insert_with(|| Box::new((Line::new(), occupancy.clone())));
        if rule.generation < occupancy.generation {
            *rule = occupancy.clone();
        }
        line.join(arrival, claim);
        self.hand_out()
    }

    /// Gives places to waiters until the first in line does not fit. No one overtakes that waiter,
    /// so cheap requests cannot starve a costly one. On an idle key the first waiter always fits,
    /// so no one is stranded.
    fn hand_out(&mut self) -> Wakers {
        self.hand_out_at_least(0)
    }

    fn hand_out_at_least(&mut self, least: u64) -> Wakers {
        let mut wakers = Wakers::default();
        let Some(mut boxed) = self.line.take() else {
            return wakers;
        };
        let (line, rule) = &mut *boxed;
        while let Some((arrival, first)) = line.first()
            && (self.held < least || rule.fits(first, self.held))
        {
            let lane = first.lane();
            self.take(first);
            wakers
                .0
                .extend(line.remove(lane, arrival).and_then(|it| it.waker));
            line.rerank(lane);
        }
        self.line = (!line.is_empty()).then_some(boxed);
        wakers
    }
}
