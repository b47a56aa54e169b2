//! A policy, and what happens to it. It is plain data, so that it can be drawn, shrunk and printed.

/// Milliseconds.
pub type Ms = i64;

pub const DAY: Ms = 86_400_000;
/// Stands for the period of a calendar month.
pub const MONTH: Ms = 31 * DAY;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub rules: Vec<Rule>,
    pub store: Store,
    pub servers: usize,
    pub max_waiters: usize,
    pub lists_quotas: bool,
    pub has_receipts: bool,
    /// Since the Unix epoch. Every other time is counted from this.
    pub start: Ms,
    pub events: Vec<(Ms, Event)>,
    /// In order of arrival. The client of the last one goes on to test what its headers say.
    pub requests: Vec<Request>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    Memory,
    Remote { latency: Ms, on_failure: OnFailure },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnFailure {
    Local,
    Open,
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// One server moves to the next [`Version`] of the rules.
    Reload {
        server: usize,
    },
    /// The store does nothing, and says so.
    StoreDown {
        lasts: Ms,
    },
    /// The store does nothing, and fails without saying whether it did.
    StoreBroken {
        lasts: Ms,
    },
    /// The store does what it is asked, but answers after the deadline.
    StoreSlow {
        lasts: Ms,
    },
    InnerNotReady {
        lasts: Ms,
    },
    /// One server is killed with its requests, and tells a remote store nothing. Another takes its place.
    Die {
        server: usize,
    },
    /// An operator blocks the key that a request has under a rule. 0 lifts a block.
    Block {
        server: usize,
        rule: usize,
        request: usize,
        lasts: Ms,
    },
    /// Someone reads the usage of every key.
    Look,
}

/// The rules as they are written, or as a reload changes them. Reloads go back and forth between the two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    First,
    Second,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub limit: Limit,
    pub key: KeyBy,
    pub only_exports: bool,
    pub max_wait: Ms,
    pub sheds: bool,
    pub block: Ms,
    pub has_cost: bool,
    pub adjusts: bool,
    pub pro: Plan,
    /// The position of the quota that no plan or reload removes.
    pub constant: usize,
    pub is_fair: bool,
    pub is_shadow: bool,
    pub is_soft: bool,
    pub on_reload: Change,
}

#[derive(Clone, Debug)]
pub enum Limit {
    /// Longest period first.
    Quotas(Vec<Quota>),
    /// It adapts if the two differ.
    Cap {
        least: u32,
        most: u32,
    },
    SharedCap(u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    None,
    Doubled,
    Halved,
    /// The longest that is not the constant one.
    QuotaRemoved,
}

/// What `pro` requests are under.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plan {
    Same,
    Tripled,
    /// Only the constant quota.
    OneQuota,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyBy {
    User,
    /// Organisations are numbered as users are, so their keys can be equal.
    Org,
    Global,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub kind: Kind,
    pub count: u32,
    pub period: Ms,
    /// The count, unless it is a bucket.
    pub capacity: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    TokenBucket,
    Gcra,
    LeakyBucket,
    FixedWindow,
    SlidingWindow,
    Log,
    SlidingBuckets(u32),
    /// Its windows begin this long after those of a fixed window.
    Calendar(Ms),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub at: Ms,
    pub server: usize,
    pub user: u8,
    pub org: u8,
    pub is_export: bool,
    pub is_pro: bool,
    /// From 0 for low to 3 for critical.
    pub priority: u8,
    pub cost: u32,
    pub leaves_after: Option<Ms>,
    pub takes: Ms,
    pub ending: Ending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Plain,
    /// The response gives this as the true cost, which rules that adjust take up.
    Costs(u32),
    /// The handler settles this under every rule, if it has a receipt.
    Settles(u32),
    Fails,
    /// The inner service fails when it is asked whether it is ready.
    NeverReady,
}

impl Scenario {
    pub fn latency(&self) -> Ms {
        match self.store {
            Store::Memory => 0,
            Store::Remote { latency, .. } => latency,
        }
    }

    /// How much later than usual a call can run. One that meets a key whose quotas have changed is made twice.
    pub fn second_call(&self) -> Ms {
        let changes = |it: &Rule| it.pro == Plan::OneQuota || it.on_reload == Change::QuotaRemoved;
        self.latency() * Ms::from(self.rules.iter().any(changes))
    }

    /// Whether `server` dies at one of these times, which are since the Unix epoch.
    pub fn kills(&self, server: usize, times: std::ops::RangeInclusive<Ms>) -> bool {
        self.events.iter().any(|&(at, event)| {
            matches!(event, Event::Die { server: it } if it % self.servers == server)
                && times.contains(&(self.start + at))
        })
    }

    /// Whether each server goes on from what it knew of `quota` while the store fails.
    pub fn stands_in_for(&self, quota: &Quota) -> bool {
        matches!(
            self.store,
            Store::Remote {
                on_failure: OnFailure::Local,
                ..
            }
        ) && quota.period >= 3_600_000
    }
}

impl Event {
    /// How long calls to the store can be lost for.
    pub fn fault(self) -> Option<Ms> {
        match self {
            Self::StoreDown { lasts } | Self::StoreBroken { lasts } | Self::StoreSlow { lasts } => {
                Some(lasts)
            }
            Self::Die { .. } => Some(0),
            _ => None,
        }
    }
}

impl Kind {
    pub fn is_bucket(self) -> bool {
        matches!(self, Self::TokenBucket | Self::Gcra | Self::LeakyBucket)
    }

    pub fn is_log(self) -> bool {
        matches!(self, Self::Log | Self::SlidingBuckets(_))
    }

    pub fn is_window(self) -> bool {
        !self.is_bucket() && !self.is_log()
    }
}

impl Change {
    fn scale(self, version: Version, number: u32) -> u32 {
        match (version, self) {
            (Version::Second, Self::Doubled) => 2 * number,
            // A fair bucket needs a burst of 2.
            (Version::Second, Self::Halved) => (number / 2).max(2).min(number),
            _ => number,
        }
    }
}

impl Rule {
    pub fn quotas(&self, version: Version, is_pro: bool) -> Vec<Quota> {
        let Limit::Quotas(quotas) = &self.limit else {
            return Vec::new();
        };
        let (plan, constant) = (
            if is_pro { self.pro } else { Plan::Same },
            self.constant % quotas.len(),
        );
        let removes = (version, self.on_reload) == (Version::Second, Change::QuotaRemoved);
        let is_kept = |at: usize| {
            at == constant
                || !(plan == Plan::OneQuota || (removes && at == usize::from(constant == 0)))
        };
        let tier = if plan == Plan::Tripled { 3 } else { 1 };
        let scaled = |quota: &Quota| Quota {
            count: tier * self.on_reload.scale(version, quota.count),
            capacity: tier * self.on_reload.scale(version, quota.capacity),
            ..*quota
        };
        let kept = quotas.iter().enumerate().filter(|it| is_kept(it.0));
        kept.map(|it| scaled(it.1)).collect()
    }

    /// The least and the most that it can be.
    pub fn cap(&self, version: Version, is_pro: bool) -> Option<(u32, u32)> {
        let (least, most) = match self.limit {
            Limit::Quotas(_) => return None,
            Limit::Cap { least, most } => (least, most),
            Limit::SharedCap(size) => (size, size),
        };
        let tier = if is_pro && self.pro == Plan::Tripled {
            3
        } else {
            1
        };
        let scale = |number| tier * self.on_reload.scale(version, number);
        Some((scale(least), scale(most)))
    }

    pub fn is_cap(&self) -> bool {
        !matches!(self.limit, Limit::Quotas(_))
    }

    pub fn is_shared_cap(&self) -> bool {
        matches!(self.limit, Limit::SharedCap(_))
    }

    /// `None` for the global key.
    pub fn key_of(&self, request: &Request) -> Option<u8> {
        match self.key {
            KeyBy::User => Some(request.user),
            KeyBy::Org => Some(request.org),
            KeyBy::Global => None,
        }
    }

    pub fn matches(&self, request: &Request) -> bool {
        request.is_export || !self.only_exports
    }

    /// What the request is charged up front.
    pub fn cost_of(&self, request: &Request) -> u32 {
        match self.has_cost {
            true => request.cost.max(self.adjusts.into()),
            false => 1,
        }
    }

    /// The part of `whole` that the request's priority must do without.
    pub fn reserve(&self, request: &Request, whole: i64) -> i64 {
        let percent = [50, 25, 10, 0][usize::from(request.priority)];
        if self.sheds { whole * percent / 100 } else { 0 }
    }

    pub fn patience(&self, request: &Request) -> Ms {
        self.max_wait - self.reserve(request, self.max_wait)
    }
}
