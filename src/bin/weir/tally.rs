//! One rule's traffic in each minute of the last hour, and its top clients in the last few minutes.

use std::{
    cmp::Reverse,
    collections::{HashMap, VecDeque},
    sync::Mutex,
};

use serde::{Deserialize, Serialize};
use tower_weir::{
    __sidecar::{Observer, fingerprint, reveal_with},
    Clock, Key, RuleOutcome,
};

use crate::{
    sync::lock,
    view::{
        Counts, Table, Top,
        words::{masked, number},
    },
};

const MINUTES: u64 = 60;

/// How many minutes keep their counts for each client, including the current minute.
const CLIENT_MINUTES: u64 = 5;

/// How many clients each minute tracks by requests, and how many by refusals. A client's count is then
/// too low by at most 1/128 of the rule's total.
const MAX_CLIENTS: usize = 256;

/// How many of the most refused clients are listed, and how many of the busiest.
const MAX_LISTED: usize = 10;

pub(crate) struct Tally {
    clock: Clock,
    /// The minutes that had a request, oldest first.
    minutes: Mutex<VecDeque<Minute>>,
}

struct Minute {
    /// Minutes since the Unix epoch.
    number: u64,
    counts: Counts,
    /// `None` once the minute is too old.
    clients: Option<Box<Heaviest>>,
}

/// The top clients by their key's fingerprint, each with its masked key. Refusals are ranked
/// separately, so that a flood of allowed requests cannot evict the refused clients.
struct Heaviest {
    busiest: Top<u64, String>,
    refused: Top<u64, String>,
}

/// The clients of one rule that were refused most, and then the busiest.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Clients {
    pub(crate) clients: Vec<Client>,
    /// Upper bounds on how much too low a client's `requests` and `refused` can be.
    requests_error: u64,
    refused_error: u64,
}

#[derive(Default, Clone, Serialize, Deserialize)]
pub(crate) struct Client {
    client: String,
    requests: u64,
    refused: u64,
}

impl Observer for Tally {
    fn count(&self, key: &Key, outcome: RuleOutcome) {
        let name = || reveal_with(key, masked).unwrap_or_else(|| "(no key)".to_owned());
        self.add(fingerprint(key), outcome, name);
    }
}

impl Tally {
    pub(crate) fn new(clock: Clock) -> Self {
        Self {
            clock,
            minutes: Mutex::default(),
        }
    }

    fn minute(&self) -> u64 {
        self.clock.now().as_secs() / 60
    }

    /// Counts one request. `id` is the fingerprint of the client's key, and `name` gives the masked key.
    pub(crate) fn add(&self, id: u64, outcome: RuleOutcome, name: impl Fn() -> String) {
        let (now, counts) = (self.minute(), Counts::of(Some(outcome)));
        let mut minutes = lock(&self.minutes);
        if minutes.back().is_none_or(|last| last.number < now) {
            minutes.retain(|it| it.number + MINUTES > now);
            (minutes
                .iter_mut()
                .filter(|it| it.number + CLIENT_MINUTES <= now))
            .for_each(|it| it.clients = None);
            minutes.push_back(Minute::new(now));
        }
        let Some(Minute {
            counts: all,
            clients: Some(clients),
            ..
        }) = minutes.back_mut()
        else {
            return;
        };
        *all += counts;
        clients.busiest.add(&id, counts, &name);
        if counts.refused > 0 {
            clients.refused.add(&id, counts, name);
        }
    }

    /// The counts for each minute of the last hour, and the start of the first minute in Unix seconds.
    pub(crate) fn hour(&self) -> (Vec<Counts>, u64) {
        let first = (self.minute() + 1).saturating_sub(MINUTES);
        let minutes = lock(&self.minutes);
        let counts = |number| {
            minutes
                .iter()
                .find(|it| it.number == number)
                .map(|it| it.counts)
        };
        (
            (first..first + MINUTES)
                .map(|it| counts(it).unwrap_or_default())
                .collect(),
            first * 60,
        )
    }

    pub(crate) fn clients(&self) -> Clients {
        let (now, mut found) = (self.minute(), Clients::default());
        let mut all = HashMap::<u64, Client>::new();
        let minutes = lock(&self.minutes);
        let recent = minutes.iter().filter(|it| it.number + CLIENT_MINUTES > now);
        for Heaviest { busiest, refused } in recent.filter_map(|it| it.clients.as_deref()) {
            found.requests_error += busiest.error();
            found.refused_error += refused.error();
            // Both lists give lower bounds, so the higher figure is closer to the true count.
            let mut own = HashMap::new();
            for (id, counts, name) in busiest.iter().chain(refused.iter()) {
                let (requests, refused, _) = own.entry(*id).or_insert((0, 0, name));
                (*requests, *refused) =
                    (counts.requests.max(*requests), counts.refused.max(*refused));
            }
            for (id, (requests, refused, name)) in own {
                let new = || Client {
                    client: name.clone(),
                    ..Client::default()
                };
                let client = all.entry(id).or_insert_with(new);
                client.requests += requests;
                client.refused += refused;
            }
        }
        drop(minutes);

        let mut all: Vec<_> = all.into_values().collect();
        let order = |it: &Client| (Reverse((it.refused, it.requests)), it.client.clone());
        all.sort_by_cached_key(order);
        let mut rest = all.split_off(all.partition_point(|it| it.refused > 0).min(MAX_LISTED));
        rest.sort_by_key(|it| Reverse(it.requests));
        all.extend(rest.into_iter().take(MAX_LISTED));
        all.sort_by_cached_key(order);
        Clients {
            clients: all,
            ..found
        }
    }
}

impl Minute {
    fn new(number: u64) -> Self {
        let clients = Heaviest {
            busiest: Top::new(MAX_CLIENTS, |it| it.requests),
            refused: Top::new(MAX_CLIENTS, |it| it.refused),
        };
        Self {
            number,
            counts: Counts::default(),
            clients: Some(Box::new(clients)),
        }
    }
}

impl Clients {
    pub(crate) fn table(&self, title: &'static str) -> Table {
        let row = |it: &Client| [it.client.clone(), number(it.requests), number(it.refused)];
        Table::new(
            title,
            ["Client", "Requests", "Refused"],
            1,
            self.clients.iter().map(row),
        )
    }

    /// `None` if the figures are exact.
    pub(crate) fn caveat(&self) -> Option<String> {
        let requests = format!(
            "There were too many clients to keep them all. Requests may be short by up to {}",
            number(self.requests_error)
        );
        match (self.requests_error, self.refused_error) {
            (0, 0) => None,
            (_, 0) => Some(requests + "."),
            (_, refused) => Some(format!(
                "{requests}, and refusals by up to {}.",
                number(refused)
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tower_weir::ManualClock;

    use super::*;

    #[test]
    fn heavy_clients_stand_out_of_a_flood_within_the_stated_error() {
        for seed in 0..8 {
            let (tally, random) = (
                Tally::new(ManualClock::new().into()),
                &mut fastrand::Rng::with_seed(seed),
            );
            let mut truth = HashMap::<String, (u64, u64)>::new();
            let (requests, mut refusals) = (40_000, 0);
            for request in 0..requests {
                let (id, is_refused) = match random.u8(..100) {
                    0..3 => (1, false),
                    // This client starts halfway through, when the others already have higher counts.
                    3..7 if request > requests / 2 => (2, true),
                    7..50 => (random.u64(3..130), false),
                    _ => (random.u64(3..), random.u8(..4) == 0),
                };
                let outcome = if is_refused {
                    RuleOutcome::Rejected
                } else {
                    RuleOutcome::Allowed
                };
                tally.add(id, outcome, || id.to_string());
                let own = truth.entry(id.to_string()).or_default();
                *own = (own.0 + 1, own.1 + u64::from(is_refused));
                refusals += u64::from(is_refused);
            }
            let found = tally.clients();
            assert!((1..=requests / 128).contains(&found.requests_error));
            assert!((1..=refusals / 128).contains(&found.refused_error));
            assert_eq!(found.clients[0].client, "2");
            assert!(found.clients.iter().any(|it| it.client == "1"));
            for Client {
                client,
                requests,
                refused,
            } in &found.clients
            {
                let own = truth[client];
                assert!((*requests..=requests + found.requests_error).contains(&own.0));
                assert!((*refused..=refused + found.refused_error).contains(&own.1));
            }
        }
    }

    #[test]
    fn clients_are_kept_for_five_minutes_and_traffic_for_an_hour() {
        let clock = ManualClock::new();
        clock.advance(Duration::from_secs(86_400));
        let tally = Tally::new(clock.clone().into());
        let after = |minutes: u64| {
            clock.advance(Duration::from_secs(60 * minutes));
            let requests = tally.hour().0.iter().map(|it| it.requests).sum::<u64>();
            (
                tally
                    .clients()
                    .clients
                    .iter()
                    .map(|it| it.requests)
                    .sum::<u64>(),
                requests,
            )
        };
        for _ in 0..200 {
            after(1);
            tally.count(&"a".into(), RuleOutcome::Allowed);
        }
        assert_eq!(
            lock(&tally.minutes)
                .iter()
                .filter(|it| it.clients.is_some())
                .count(),
            5
        );
        assert_eq!(
            [after(0), after(4), after(1), after(54), after(1)],
            [(5, 60), (1, 56), (0, 55), (0, 1), (0, 0)]
        );
    }
}
