//! What the clients, the inner service and the store saw. Times are since the Unix epoch.

use crate::scenario::{Ending, Ms, Request, Version};

#[derive(Debug, Default)]
pub struct Record {
    /// In order of arrival.
    pub visits: Vec<Visit>,
    pub looks: Vec<Look>,
    pub bans: Vec<Ban>,
    /// A server, and from when to when its calls to the store may have failed or been skipped.
    pub outages: Vec<(usize, Ms, Ms)>,
    /// The visits in the order in which the rules let them through.
    pub admissions: Vec<usize>,
}

/// One request.
#[derive(Clone, Debug)]
pub struct Visit {
    pub request: Request,
    pub purpose: Purpose,
    pub version: Version,
    pub arrived: Ms,
    /// When the inner service was first asked whether it was ready.
    pub admitted: Option<Ms>,
    pub called: Option<Ms>,
    /// When the handler finished, unless the client had left.
    pub handled: Option<Ms>,
    pub ended: Ms,
    /// How long it waited for the store in all, before it was admitted.
    pub in_store: Ms,
    /// `None` if the client left or the inner service failed.
    pub reply: Option<Reply>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Traffic,
    /// To spend what the reply to this visit said was remaining.
    Remaining(usize),
    /// To try again when the reply to this visit said to.
    Retry(usize),
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub retry_after: Option<Ms>,
    /// Of `X-RateLimit-Remaining`.
    pub remaining: Option<u32>,
    /// Of `RateLimit`.
    pub listed: Vec<(Name, u32)>,
    pub violated: Vec<Name>,
}

/// A rule, and the period of one of its quotas if it has several.
#[derive(Clone, Copy, Debug)]
pub struct Name {
    pub rule: usize,
    pub period: Option<Ms>,
}

/// One line of a usage page.
#[derive(Clone, Copy, Debug)]
pub struct Look {
    pub at: Ms,
    pub rule: usize,
    pub key: Option<u8>,
    pub period: Ms,
    pub limit: u32,
    pub used: u32,
    pub remaining: u32,
    pub is_blocked: bool,
}

/// A block that an operator asked for.
#[derive(Clone, Copy, Debug)]
pub struct Ban {
    pub server: usize,
    pub rule: usize,
    pub key: Option<u8>,
    pub asked: Ms,
    pub answered: Ms,
    pub lasts: Ms,
    /// Whether the call succeeded. One that failed may have run.
    pub is_sure: bool,
}

impl Record {
    fn bans_of(&self, rule: usize, key: Option<u8>) -> impl Iterator<Item = &Ban> {
        (self.bans.iter()).filter(move |it| (it.rule, it.key) == (rule, key))
    }

    /// Whether a ban may be in force at some time in `from..=to`.
    pub fn may_be_banned(&self, rule: usize, key: Option<u8>, from: Ms, to: Ms) -> bool {
        let is_replaced = |ban: &Ban| {
            (self.bans_of(rule, key))
                .any(|it| it.is_sure && ban.answered < it.asked && it.answered < from)
        };
        (self.bans_of(rule, key)).any(|it| {
            it.lasts > 0 && it.asked <= to && from <= it.answered + it.lasts && !is_replaced(it)
        })
    }

    /// A ban that is surely in force throughout `from..=to`.
    pub fn sure_ban(&self, rule: usize, key: Option<u8>, from: Ms, to: Ms) -> Option<&Ban> {
        let has_rival = |ban: &Ban| {
            (self.bans_of(rule, key).filter(|it| !std::ptr::eq(*it, ban)))
                .any(|it| it.answered >= ban.asked && it.asked <= to)
        };
        (self.bans_of(rule, key)).find(|it| {
            it.is_sure && it.answered < from && to < it.asked + it.lasts && !has_rival(it)
        })
    }
}

impl Visit {
    /// When the rules were done with it.
    pub fn decided(&self) -> Ms {
        self.admitted.unwrap_or(self.ended)
    }

    /// For a slot, a turn or a place.
    pub fn waited(&self) -> Ms {
        self.decided() - self.arrived - self.in_store
    }

    /// One line, with times counted from `start`, and without what is as usual.
    pub fn describe(&self, start: Ms) -> String {
        let Request {
            server,
            user,
            is_export,
            is_pro,
            priority,
            cost,
            ending,
            ..
        } = self.request;
        let since = |at: Option<Ms>| at.map_or("never".into(), |at| (at - start).to_string());
        let (arrived, ended) = (self.arrived - start, self.ended - start);
        let notes = [
            (
                self.purpose != Purpose::Traffic,
                format!("{:?}", self.purpose),
            ),
            (self.version != Version::First, "reloaded".into()),
            (server > 0, format!("server {server}")),
            (user > 0, format!("user {user}")),
            (is_export, "export".into()),
            (is_pro, "pro".into()),
            (priority < 3, format!("priority {priority}")),
            (cost != 1, format!("cost {cost}")),
            (ending != Ending::Plain, format!("{ending:?}")),
            (self.in_store > 0, format!("{} in the store", self.in_store)),
            (
                self.called != self.admitted,
                format!("called {}", since(self.called)),
            ),
            (
                true,
                self.reply
                    .as_ref()
                    .map_or("no reply".into(), |it| format!("{it:?}")),
            ),
        ];
        let notes: Vec<_> = notes.into_iter().filter(|it| it.0).map(|it| it.1).collect();
        format!(
            "{arrived} to {ended}, admitted {}, {}",
            since(self.admitted),
            notes.join(", ")
        )
    }

    pub fn refusal(&self) -> Option<&Reply> {
        self.reply.as_ref().filter(|reply| reply.status != 200)
    }
}
