//! One charge as the script takes it: the counter's name, and the step in bytes.

use bytes::BufMut;

use crate::{
    Key, Quota,
    algorithm::Charged,
    quota::Algorithm,
    store::{Action, Charge, Step},
    time::{HORIZON, MAX_SPAN, Micros},
};

pub(super) const SLOTS: u16 = 16_384;

const PREFIX: &[u8] = b"weir:v1:{";
const DIGEST_LEN: usize = 32;

/// The length of an encoded step, not counting a calendar window's edges.
pub(super) const STEP_LEN: usize = 67;

#[derive(Debug)]
pub(super) struct Encoded {
    /// `weir:v1:{digest}:namespace:rule:index`.
    pub(super) name: Vec<u8>,
    pub(super) step: Step,
    /// Whether more steps of the same request follow.
    more: bool,
    /// The position of the request's first step in the same [group](Step::group).
    group: u16,
    edges: Vec<Micros>,
}

/// The span of time, on Redis's clock, that a calendar window's edges (its boundaries) must cover. If a
/// request's edges do not cover it, the script returns this span instead of running the request.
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

impl Encoded {
    /// Encodes the steps of one request. `reach` is called only for a calendar window.
    pub(super) fn all(charges: &[Charge], reach: impl Fn() -> Reach) -> Vec<Self> {
        let step = |(position, charge): (usize, &Charge)| {
            let step = charge.step;
            let group = (charges.iter()).position(|other| other.step.group == step.group);
            Self {
                name: name(charge),
                step,
                more: position + 1 < charges.len(),
                group: group.unwrap_or(position) as u16,
                edges: match step.quota.algorithm {
                    Algorithm::CalendarWindow => edges(&step.quota, charges, reach()),
                    _ => Vec::new(),
                },
            }
        };
        charges.iter().enumerate().map(step).collect()
    }

    pub(super) fn slot(&self) -> u16 {
        slot(&self.name[PREFIX.len()..][..DIGEST_LEN])
    }

    /// Writes the step's length, and then the step.
    pub(super) fn write(&self, bytes: &mut Vec<u8>) {
        let (action, flags, numbers) = match self.step.action {
            Action::Take(take) => {
                // Every cost above the largest capacity is refused in the same way, so cap the cost
                // to fit a Lua number.
                let cost = take.cost.min(HORIZON);
                let numbers = [
                    cost,
                    take.reserve,
                    take.max_wait,
                    take.block,
                    take.longest_block,
                ];
                (
                    1,
                    u8::from(take.refundable) + 2 * u8::from(take.is_soft),
                    numbers,
                )
            }
            Action::Spend(cost) => (2, 1, [cost.min(HORIZON), 0, 0, 0, 0]),
            Action::WriteBack(cost) => (2, 0, [cost.min(HORIZON), 0, 0, 0, 0]),
            Action::Refund(refund) => {
                let Charged {
                    at,
                    whole_at,
                    dropped,
                } = refund.charged;
                // One field serves for both, because only a bucket has a mark and only a window
                // drops a count.
                let mark = dropped.unwrap_or(refund.mark.to_bits());
                let flags = u8::from(refund.others_may_wait) + 2 * u8::from(dropped.is_some());
                (
                    if refund.renews { 8 } else { 3 },
                    flags,
                    [refund.cost.min(HORIZON), at, whole_at, refund.block, mark],
                )
            }
            Action::Inspect => (4, 0, [0; 5]),
            Action::Pause(span) => (5, 0, [0, 0, 0, span, 0]),
            Action::Ban(span) => (9, 0, [0, 0, 0, span, 0]),
            Action::Reset => (6, 0, [0; 5]),
            Action::Credit(cost) => (7, 0, [cost.min(HORIZON), 0, 0, 0, 0]),
        };
        bytes.put_u32_le((STEP_LEN + 8 * self.edges.len()) as u32);
        bytes.put_u8(self.more.into());
        bytes.put_u16_le(self.group);
        bytes.put_slice(&[self.step.index, action, flags]);
        self.step.quota.encode(bytes);
        bytes.put_u32_le(self.step.take().map_or(0, |take| take.overdraft));
        for &number in numbers.iter().chain(&self.edges) {
            bytes.put_u64_le(number);
        }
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

/// The window boundaries of `quota` that `charges` may need, provided that Redis's clock is within
/// one window of `now`. For windows of a fixed length, it is just their offset from the epoch.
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
