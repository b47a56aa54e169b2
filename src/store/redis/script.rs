//! One call of the Lua script: what goes to it, and what comes back.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use hashbrown::{HashTable, hash_table::Entry};
use redis::Cmd;
use smallvec::SmallVec;

use super::{
    quick,
    step::{Encoded, Reach, STEP_LEN},
};
use crate::{
    Quota,
    store::{Keeper, Mark, Outcome, StoreError, Verdict},
    time::NEVER,
};

/// The whole script except the part that reads the clock, which tests replace.
pub(super) const LOGIC: &str = concat!(
    include_str!("lua/quick.lua"),
    include_str!("lua/math.lua"),
    include_str!("lua/bucket.lua"),
    include_str!("lua/fixed_window.lua"),
    include_str!("lua/sliding_window.lua"),
    include_str!("lua/log.lua"),
    include_str!("lua/calendar_window.lua"),
    include_str!("lua/state.lua"),
    include_str!("lua/settle.lua"),
    include_str!("lua/siblings.lua"),
    include_str!("lua/main.lua"),
);

static SOURCE: LazyLock<String> = LazyLock::new(|| [include_str!("lua/clock.lua"), LOGIC].concat());
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(&SOURCE).get_hash().to_owned());

/// The most steps in one call. Lua's `unpack` has a limit of about 8,000 values.
pub(super) const MAX_STEPS: usize = 4_096;

const OUTCOME_LEN: usize = 69;
const QUOTA_LEN: usize = 17;

/// Whether the script is named by its hash or sent whole, which also loads it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Hash,
    Source,
}

pub(super) struct Call<'a> {
    requests: SmallVec<[&'a [Encoded]; 1]>,
    /// The names of the counters, without repeats, in order of first appearance.
    names: SmallVec<[&'a [u8]; 4]>,
    /// For each step, the index of its counter in `names`.
    keys: SmallVec<[u16; 8]>,
}

/// The script's reply to one batch.
pub(super) struct Replies {
    /// One for each request.
    pub(super) verdicts: Vec<Result<Verdict, Reach>>,
    /// How many keys held something that was not a state.
    pub(super) foreign: u32,
}

impl<'a> Call<'a> {
    /// `requests` must have at least one step, and at most [`MAX_STEPS`] in all.
    pub(super) fn new(requests: impl Iterator<Item = &'a [Encoded]>) -> Self {
        let requests: SmallVec<[_; 1]> = requests.collect();
        let (mut names, mut keys) = (SmallVec::<[&[u8]; 4]>::new(), SmallVec::new());
        let mut places = HashTable::<(u64, u16)>::with_capacity(requests.len());
        for Encoded { name, step, .. } in requests.iter().copied().flatten() {
            let is_it = |&(_, place): &(u64, u16)| names[usize::from(place)] == name;
            keys.push(match places.entry(step.fingerprint, is_it, |it| it.0) {
                Entry::Occupied(known) => known.get().1,
                Entry::Vacant(new) => {
                    names.push(&name[..]);
                    new.insert((step.fingerprint, names.len() as u16 - 1))
                        .get()
                        .1
                }
            });
        }
        Self {
            requests,
            names,
            keys,
        }
    }

    pub(super) fn command(&self, form: Form) -> Cmd {
        let names: usize = self.names.iter().map(|name| name.len()).sum();
        let size = 128 + names + 2 * STEP_LEN * self.keys.len();
        let mut command = Cmd::with_capacity(5 + self.names.len(), size);
        match form {
            Form::Hash => command.arg("EVALSHA").arg(&*HASH),
            Form::Source => command.arg("EVAL").arg(&*SOURCE),
        };
        self.add_arguments(&mut command);
        command
    }

    pub(super) fn add_arguments(&self, command: &mut Cmd) {
        command.arg(self.names.len());
        for &name in &self.names {
            command.arg(name);
        }
        let mut steps = Vec::with_capacity((6 + STEP_LEN) * self.keys.len());
        for (step, key) in self.requests.iter().copied().flatten().zip(&self.keys) {
            steps.put_u16_le(key + 1);
            step.write(&mut steps);
        }
        let plan = quick::plan(&self.requests, &self.keys).unwrap_or_default();
        command.arg(&plan[..]).arg(&steps[..]);
    }

    pub(super) fn read(&self, reply: &[u8]) -> Result<Replies, StoreError> {
        let replies = match reply {
            [0, levels @ ..] => {
                quick::verdicts(&self.requests, &self.keys, levels).map(|verdicts| Replies {
                    verdicts: verdicts.into_iter().map(Ok).collect(),
                    foreign: 0,
                })
            }
            [1, outcomes @ ..] => parse(&self.requests, outcomes),
            _ => None,
        };
        replies.ok_or_else(|| StoreError::new("Redis's reply does not match the request"))
    }
}

fn parse(requests: &[&[Encoded]], mut reply: &[u8]) -> Option<Replies> {
    let verdict = |steps: &[Encoded]| {
        const LACKS_EDGES: u8 = 4;
        const MISPLACED: u8 = 16;
        let (mut verdict, mut reach) = (Verdict::default(), None);
        for step in steps {
            let bytes = reply.split_off(..OUTCOME_LEN)?;
            let outcome = parse_outcome(bytes);
            if bytes.last() == Some(&LACKS_EDGES) {
                reach = Some(Reach {
                    now: outcome.now,
                    last: outcome.at,
                });
            } else if bytes.last() == Some(&MISPLACED) {
                verdict.is_misplaced = true;
            } else if step.step.inspects() {
                let quota = Quota::decode(&mut reply.split_off(..QUOTA_LEN)?)?;
                (verdict.counted).push((outcome.whole_at > outcome.now).then_some(quota));
            }
            verdict.outcomes.push(outcome);
        }
        if verdict.is_misplaced {
            verdict = Verdict::misplaced(steps.len());
        }
        Some(reach.map_or(Ok(verdict), Err))
    };
    let verdicts = requests
        .iter()
        .copied()
        .map(verdict)
        .collect::<Option<_>>()?;
    let foreign = u32::from_le_bytes(reply.try_into().ok()?);
    Some(Replies { verdicts, foreign })
}

fn parse_outcome(mut bytes: &[u8]) -> Outcome {
    const BLOCKED: u8 = 1;
    const CANNOT_FIT: u8 = 2;
    /// The mark's field holds a window's dropped count instead.
    const DROPPED: u8 = 8;
    let [now, at, retry_at, whole_at, mark, limit, remaining, spent] =
        [(); 8].map(|()| (bytes.get_f64_le() as u64).min(1 << 54));
    let (banned_seconds, flags) = (bytes.get_u32_le(), bytes.get_u8());
    Outcome {
        now,
        at,
        retry_at: if flags & CANNOT_FIT == 0 {
            retry_at
        } else {
            NEVER
        },
        whole_at,
        mark: Mark::from_bits(if flags & DROPPED == 0 { mark } else { 0 }),
        dropped: (flags & DROPPED != 0).then_some(mark),
        limit,
        remaining,
        spent,
        blocked: flags & BLOCKED != 0,
        banned_seconds,
        keeper: Keeper::Store,
    }
}
