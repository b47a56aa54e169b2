//! What goes to the Lua script, and what comes back.

use std::sync::LazyLock;

use bytes::{Buf, BufMut};
use redis::Cmd;
use sha2::{Digest, Sha256};

use crate::{
    Key,
    store::{Action, Charge, Outcome, StoreError},
    time::NEVER,
};

/// Everything but the clock, which tests replace.
pub(super) const LOGIC: &str = concat!(
    include_str!("lua/quick.lua"),
    include_str!("lua/math.lua"),
    include_str!("lua/bucket.lua"),
    include_str!("lua/fixed_window.lua"),
    include_str!("lua/sliding_window.lua"),
    include_str!("lua/log.lua"),
    include_str!("lua/state.lua"),
    include_str!("lua/settle.lua"),
    include_str!("lua/main.lua"),
);

static SOURCE: LazyLock<String> = LazyLock::new(|| [include_str!("lua/clock.lua"), LOGIC].concat());
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(&SOURCE).get_hash().to_owned());

/// Lua's `unpack` has a limit of about 8,000 values.
pub(super) const MAX_STEPS: usize = 4_096;

const PREFIX: &[u8] = b"weir:v1:{";
const DIGEST_LEN: usize = 32;
const STEP_LEN: usize = 54;
const OUTCOME_LEN: usize = 37;

/// One charge, as the script takes it.
#[derive(Debug)]
pub(super) struct Encoded {
    /// `weir:v1:{digest}:namespace:rule:index`.
    pub(super) name: Vec<u8>,
    pub(super) argument: [u8; STEP_LEN],
    limit: u32,
}

impl Encoded {
    /// The steps of one request.
    pub(super) fn all(charges: &[Charge]) -> Vec<Self> {
        let step = |(position, charge): (usize, &Charge)| {
            // Charges that travel together are marked alike, so that the script releases them together.
            let group = charges
                .iter()
                .position(|other| other.step.group == charge.step.group)
                .unwrap_or(position);
            let argument = argument(charge, position + 1 < charges.len(), group as u16);
            Self {
                name: name(charge),
                argument,
                limit: charge.step.quota.capacity() as u32,
            }
        };
        charges.iter().enumerate().map(step).collect()
    }

    /// The digest, which is also the hash tag: all counters of one key share a Cluster slot.
    pub(super) fn tag(&self) -> &[u8] {
        &self.name[PREFIX.len()..][..DIGEST_LEN]
    }
}

fn name(charge: &Charge) -> Vec<u8> {
    let mut name = Vec::with_capacity(PREFIX.len() + DIGEST_LEN + charge.rule.path.len() + 4);
    name.put_slice(PREFIX);
    for byte in &digest(&charge.key)[..DIGEST_LEN / 2] {
        name.extend([byte >> 4, byte & 15].map(|nibble| b"0123456789abcdef"[usize::from(nibble)]));
    }
    name.put_slice(b"}:");
    name.put_slice(charge.rule.path.as_bytes());
    // A rule has at most 8 quotas, so the index is one digit.
    name.put_slice(&[b':', b'0' + charge.step.index]);
    name
}

fn digest(key: &Key) -> [u8; 32] {
    Sha256::new()
        .chain_update([key.kind() as u8])
        .chain_update(key.content())
        .finalize()
        .into()
}

fn argument(charge: &Charge, more: bool, group: u16) -> [u8; STEP_LEN] {
    let (action, numbers) = match charge.step.action {
        // Any cost above the largest capacity is refused alike, and this one fits a Lua number.
        Action::Take(take) => (
            1,
            [
                take.cost.min(1 << 32),
                take.reserve,
                take.max_wait,
                take.block,
            ],
        ),
        Action::Spend(cost) => (2, [cost.into(), 0, 0, 0]),
        Action::Refund(cost, receipt) => (3, [cost.into(), receipt.at, receipt.whole_at, 0]),
        Action::Cancel(cost, receipt) => (4, [cost.into(), receipt.at, receipt.whole_at, 0]),
        Action::Pause(span) => (5, [0, 0, 0, span]),
        Action::Reset => (6, [0; 4]),
    };
    let mut argument = [0; STEP_LEN];
    let mut rest = &mut argument[..];
    rest.put_u8(more.into());
    rest.put_u16_le(group);
    rest.put_u8(charge.step.index);
    rest.put_u8(action);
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

pub(super) fn command(form: Form, steps: &[&Encoded]) -> Cmd {
    let size = steps
        .iter()
        .map(|step| step.name.len() + STEP_LEN)
        .sum::<usize>();
    let mut command = Cmd::with_capacity(3 + 2 * steps.len(), 64 + size);
    match form {
        Form::Hash => command.arg("EVALSHA").arg(&*HASH),
        Form::Source => command.arg("EVAL").arg(&*SOURCE),
    };
    add_steps(&mut command, steps);
    command
}

pub(super) fn add_steps(command: &mut Cmd, steps: &[&Encoded]) {
    command.arg(steps.len());
    for step in steps {
        command.arg(&step.name[..]);
    }
    for step in steps {
        command.arg(&step.argument[..]);
    }
}

/// The script's reply to one batch.
pub(super) struct Replies {
    pub(super) outcomes: Vec<Outcome>,
    /// How many keys held something that was not a state.
    pub(super) foreign: u32,
}

pub(super) fn parse(steps: &[&Encoded], mut reply: &[u8]) -> Result<Replies, StoreError> {
    const BLOCKED: u8 = 1;
    const CANNOT_FIT: u8 = 2;
    if reply.len() != steps.len() * OUTCOME_LEN + 4 {
        return Err(StoreError::new("Redis's reply does not match the request"));
    }
    let mut outcomes = Vec::with_capacity(steps.len());
    for step in steps {
        let [now, at, retry_at, whole_at] = [(); 4].map(|()| reply.get_u64_le().min(1 << 54));
        let (remaining, flags) = (reply.get_u32_le(), reply.get_u8());
        let retry_at = if flags & CANNOT_FIT == 0 {
            retry_at
        } else {
            NEVER
        };
        outcomes.push(Outcome {
            now,
            at,
            retry_at,
            whole_at,
            limit: step.limit,
            remaining,
            blocked: flags & BLOCKED != 0,
        });
    }
    Ok(Replies {
        outcomes,
        foreign: reply.get_u32_le(),
    })
}
