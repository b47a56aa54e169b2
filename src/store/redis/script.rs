//! What goes to the Lua script, and what comes back.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::Cmd;
use smallvec::SmallVec;

use crate::{
    Key, Quota,
    algorithm::Charged,
    quota::Algorithm,
    store::{Action, Charge, Mark, Outcome, StoreError, Verdict},
    time::{MAX_SPAN, Micros, NEVER},
};

/// Everything but the clock, which tests replace.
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
    include_str!("lua/main.lua"),
);

static SOURCE: LazyLock<String> = LazyLock::new(|| [include_str!("lua/clock.lua"), LOGIC].concat());
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(&SOURCE).get_hash().to_owned());

/// Lua's `unpack` has a limit of about 8,000 values.
pub(super) const MAX_STEPS: usize = 4_096;

pub(super) const SLOTS: u16 = 16_384;

const PREFIX: &[u8] = b"weir:v1:{";
const DIGEST_LEN: usize = 32;
const STEP_LEN: usize = 63;
const OUTCOME_LEN: usize = 53;
const QUOTA_LEN: usize = 17;

/// One charge, as the script takes it.
#[derive(Debug)]
pub(super) struct Encoded {
    /// `weir:v1:{digest}:namespace:rule:index`.
    pub(super) name: Vec<u8>,
    /// `STEP_LEN` bytes and, for a calendar window, its edges.
    argument: SmallVec<[u8; STEP_LEN + 1]>,
    inspects: bool,
}

impl Encoded {
    /// The steps of one request. `reach` is asked only for a calendar window.
    pub(super) fn all(charges: &[Charge], reach: impl Fn() -> Reach) -> Vec<Self> {
        let step = |(position, charge): (usize, &Charge)| {
            // Charges that travel together are marked alike, so that the script releases them together.
            let group = charges
                .iter()
                .position(|other| other.step.group == charge.step.group)
                .unwrap_or(position);
            let mut argument = SmallVec::from_slice(&argument(
                charge,
                position + 1 < charges.len(),
                group as u16,
            ));
            if charge.step.quota.algorithm == Algorithm::CalendarWindow {
                let edges = edges(&charge.step.quota, charges, reach());
                argument.extend(edges.into_iter().flat_map(u64::to_le_bytes));
            }
            Self {
                name: name(charge),
                argument,
                inspects: charge.step.inspects(),
            }
        };
        charges.iter().enumerate().map(step).collect()
    }

    pub(super) fn slot(&self) -> u16 {
        slot(&self.name[PREFIX.len()..][..DIGEST_LEN])
    }
}

/// The digest in hex. It is the hash tag, so all counters of one key share a Cluster slot.
fn tag(key: &Key) -> [u8; DIGEST_LEN] {
    let digest = key.digest();
    let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 15;
    std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))])
}

fn slot(tag: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(tag) % SLOTS
}

pub(super) fn slot_of(key: &Key) -> u16 {
    slot(&tag(key))
}

/// The edges that `charges` can need of `quota`, if Redis's clock is within a window of `now`.
fn edges(quota: &Quota, charges: &[Charge], Reach { now, last }: Reach) -> Vec<Micros> {
    if let Some(offset) = quota.schedule.offset(quota.period) {
        return vec![offset];
    }
    let waits = charges.iter().filter_map(|charge| charge.step.take());
    let last = waits.fold(last, |last, take| last.max(now + take.max_wait));
    let last = last.min(now + MAX_SPAN) + quota.period;
    let window = |at| quota.schedule.window(quota.period, at);
    let (start, mut end) = window(now.saturating_sub(quota.period));
    let mut edges = vec![start, end];
    while end <= last {
        end = window(end).1;
        edges.push(end);
    }
    edges
}

fn name(charge: &Charge) -> Vec<u8> {
    let mut name = Vec::with_capacity(PREFIX.len() + DIGEST_LEN + charge.rule.path.len() + 4);
    name.put_slice(PREFIX);
    name.put_slice(&tag(&charge.key));
    name.put_slice(b"}:");
    name.put_slice(charge.rule.path.as_bytes());
    // A rule has at most 8 quotas, so the index is one digit.
    name.put_slice(&[b':', b'0' + charge.step.index]);
    name
}

fn argument(charge: &Charge, more: bool, group: u16) -> [u8; STEP_LEN] {
    let (action, flag, numbers) = match charge.step.action {
        Action::Take(take) => {
            // Any cost above the largest capacity is refused alike, and this one fits a Lua number.
            let cost = take.cost.min(1 << 32);
            let numbers = [
                cost,
                take.reserve,
                take.max_wait,
                take.block,
                take.longest_block,
            ];
            (1, take.refundable, numbers)
        }
        Action::Spend(cost) => (2, false, [cost.into(), 0, 0, 0, 0]),
        Action::Refund(refund) => {
            let (Charged { at, whole_at }, mark) = (refund.charged, refund.mark.to_bits());
            let numbers = [refund.cost.into(), at, whole_at, refund.block, mark];
            (3, refund.others_may_wait, numbers)
        }
        Action::Inspect => (4, false, [0; 5]),
        Action::Pause(span) => (5, false, [0, 0, 0, span, 0]),
        Action::Reset => (6, false, [0; 5]),
        Action::Credit(cost) => (7, false, [cost.into(), 0, 0, 0, 0]),
    };
    let mut argument = [0; STEP_LEN];
    let mut rest = &mut argument[..];
    rest.put_u8(more.into());
    rest.put_u16_le(group);
    rest.put_u8(charge.step.index);
    rest.put_u8(action);
    rest.put_u8(flag.into());
    charge.step.quota.encode(&mut rest);
    numbers
        .into_iter()
        .for_each(|number| rest.put_u64_le(number));
    argument
}

/// Whether the script is named by its hash or sent whole, which also loads it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Hash,
    Source,
}

pub(super) fn command<'a>(form: Form, steps: impl Iterator<Item = &'a Encoded> + Clone) -> Cmd {
    let sizes = steps
        .clone()
        .map(|step| step.name.len() + step.argument.len());
    let mut command = Cmd::with_capacity(3 + 2 * sizes.clone().count(), 64 + sizes.sum::<usize>());
    match form {
        Form::Hash => command.arg("EVALSHA").arg(&*HASH),
        Form::Source => command.arg("EVAL").arg(&*SOURCE),
    };
    add_steps(&mut command, steps);
    command
}

pub(super) fn add_steps<'a>(command: &mut Cmd, steps: impl Iterator<Item = &'a Encoded> + Clone) {
    command.arg(steps.clone().count());
    for step in steps.clone() {
        command.arg(&step.name[..]);
    }
    for step in steps {
        command.arg(&step.argument[..]);
    }
}

/// The time that a calendar's edges must cover, on Redis's clock. The script gives this instead of
/// running a request whose edges do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Reach {
    pub(super) now: Micros,
    pub(super) last: Micros,
}

impl Reach {
    pub(super) fn at(now: Micros) -> Self {
        Self { now, last: now }
    }
}

/// The script's reply to one batch.
pub(super) struct Replies {
    /// One for each request.
    pub(super) verdicts: Vec<Result<Verdict, Reach>>,
    /// How many keys held something that was not a state.
    pub(super) foreign: u32,
}

pub(super) fn parse<'a>(
    requests: impl Iterator<Item = &'a [Encoded]>,
    mut reply: &[u8],
) -> Result<Replies, StoreError> {
    let verdict = |steps: &[Encoded]| {
        const LACKS_EDGES: u8 = 4;
        let (mut verdict, mut reach) = (Verdict::default(), None);
        for step in steps {
            let bytes = reply.split_off(..OUTCOME_LEN)?;
            let outcome = parse_outcome(bytes);
            if bytes.last() == Some(&LACKS_EDGES) {
                reach = Some(Reach {
                    now: outcome.now,
                    last: outcome.at,
                });
            } else if step.inspects {
                let quota = Quota::decode(&mut reply.split_off(..QUOTA_LEN)?)?;
                (verdict.counted).push((outcome.whole_at > outcome.now).then_some(quota));
            }
            verdict.outcomes.push(outcome);
        }
        Some(reach.map_or(Ok(verdict), Err))
    };
    let verdicts: Option<_> = requests.map(verdict).collect();
    let foreign = reply.try_into().ok().map(u32::from_le_bytes);
    (verdicts.zip(foreign))
        .map(|(verdicts, foreign)| Replies { verdicts, foreign })
        .ok_or_else(|| StoreError::new("Redis's reply does not match the request"))
}

fn parse_outcome(mut bytes: &[u8]) -> Outcome {
    const BLOCKED: u8 = 1;
    const CANNOT_FIT: u8 = 2;
    let [now, at, retry_at, whole_at, mark] = [(); 5].map(|()| bytes.get_u64_le().min(1 << 54));
    let [limit, remaining, spent] = [(); 3].map(|()| bytes.get_u32_le());
    let flags = bytes.get_u8();
    Outcome {
        now,
        at,
        retry_at: if flags & CANNOT_FIT == 0 {
            retry_at
        } else {
            NEVER
        },
        whole_at,
        mark: Mark::from_bits(mark),
        limit,
        remaining,
        spent,
        blocked: flags & BLOCKED != 0,
    }
}
