//! The stored form of a [`State`]. The Redis script reads and writes the same bytes.
//!
//! `docs/formats.md` gives the layout. The layout is stable: a later format gets a new version
//! byte, and the existing formats stay readable.

use bytes::{Buf, BufMut};

use super::{Mark, State, StoreError};
use crate::{
    Quota,
    algorithm::{AnyMeter, Bucket, CalendarWindow, Entry, FixedWindow, Log, Meter, SlidingWindow},
    quota::Algorithm,
    time::{HORIZON, MAX_INSTANT, MAX_SPAN},
};

const VERSION: u8 = 1;
/// The format of a calendar window, which also stores when it ends. Other algorithms use format 1.
const CALENDAR_VERSION: u8 = 2;
/// The format of a fixed or calendar window whose count, or tokens used, need more than 32 bits.
const LARGE_VERSION: u8 = 3;
/// The first byte of a value that holds two states: a shelved one, and then the current one.
const WITH_SHELVED: u8 = VERSION | 0x80;
/// Added to a ban's end time, to mark the block as a ban. No block that a rule starts ends so long
/// after the state's time, and a release from before bans can still read the count.
const BAN: u64 = HORIZON + MAX_SPAN;
const HEADER_LEN: usize = 50;
const ENTRY_LEN: usize = 12;

impl State {
    /// The state in a versioned format that every later release reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_LEN);
        if let Some(shelved) = &self.shelved {
            let shelved = shelved.to_bytes();
            bytes.put_u8(WITH_SHELVED);
            bytes.put_u32_le(shelved.len() as u32);
            bytes.put_slice(&shelved);
        }
        bytes.put_u8(version_for(&self.quota, self.meter.spent(&self.quota)));
        self.quota.encode(&mut bytes);
        bytes.put_u64_le(self.seen);
        // A mark is stored in the field for the block's end, where it must read as a time in the
        // past. On a clock near the epoch it may not, and is then left out.
        bytes.put_u64_le(match self.mark.to_bits() {
            mark @ 1.. if mark <= self.seen => mark,
            _ if self.is_banned => self.blocked_until + BAN,
            _ => self.blocked_until,
        });
        let period = u128::from(self.quota.period);
        let (first, second) = match &self.meter {
            AnyMeter::Bucket(bucket) => (
                (bucket.level / period) as u64,
                (bucket.level % period) as u64,
            ),
            AnyMeter::FixedWindow(window) => (window.front, window.used),
            AnyMeter::SlidingWindow(window) => (
                window.front,
                u64::from(window.previous) << 32 | u64::from(window.current),
            ),
            AnyMeter::Log(log) => (log.total, 0),
            AnyMeter::CalendarWindow(window) => (window.front, window.used),
        };
        bytes.put_u64_le(first);
        bytes.put_u64_le(second);
        if let AnyMeter::CalendarWindow(window) = &self.meter {
            bytes.put_u64_le(window.ends);
        }
        if let AnyMeter::Log(log) = &self.meter {
            for entry in &log.entries {
                bytes.put_u64_le(entry.at);
                bytes.put_u32_le(entry.cost);
            }
        }
        bytes
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    ///
    /// # Errors
    ///
    /// If the bytes are damaged, were not written by this crate, or are in a later format.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError> {
        decode(bytes).ok_or_else(|| {
            StoreError::new(format!(
                "a stored value of {} bytes is not a state in format {VERSION}, {CALENDAR_VERSION} or {LARGE_VERSION}; delete it",
                bytes.len()
            ))
        })
    }
}

impl Quota {
    pub(super) fn encode(&self, bytes: &mut impl BufMut) {
        bytes.put_u8(self.algorithm as u8);
        // A fixed or calendar window has no `size`, so the high half of its count uses those four bytes.
        bytes.put_u64_le(self.count | u64::from(self.size) << 32);
        bytes.put_u64_le(self.period);
    }

    /// `bytes` must be at least as long as what [`encode`](Self::encode) writes.
    pub(super) fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let algorithm = bytes.get_u8();
        let algorithm = (Algorithm::ALL.into_iter()).find(|known| *known as u8 == algorithm)?;
        let (both, period) = (bytes.get_u64_le(), bytes.get_u64_le());
        let (count, size) = match algorithm.is_fixed_window() {
            true => (both, 0),
            false => (both & u64::from(u32::MAX), (both >> 32) as u32),
        };
        let is_sound = (1..=MAX_SPAN).contains(&period)
            && count <= HORIZON
            && (algorithm != Algorithm::SlidingBuckets || (1..=Self::MAX_BUCKETS).contains(&size));
        is_sound.then(|| Self::from_parts(algorithm, count, size, period))
    }
}

/// The version byte for a state under `quota`. `used` matters only for a fixed or calendar window.
fn version_for(quota: &Quota, used: u64) -> u8 {
    match quota.algorithm {
        algorithm if algorithm.is_fixed_window() && quota.count.max(used) > u32::MAX.into() => {
            LARGE_VERSION
        }
        Algorithm::CalendarWindow => CALENDAR_VERSION,
        _ => VERSION,
    }
}

fn decode(bytes: &[u8]) -> Option<State> {
    let [WITH_SHELVED, rest @ ..] = bytes else {
        return decode_one(bytes);
    };
    let (len, both) = rest.split_first_chunk()?;
    let (shelved, present) = both.split_at_checked(u32::from_le_bytes(*len).try_into().ok()?)?;
    let (shelved, present) = (decode_one(shelved)?, decode_one(present)?);
    (shelved.quota.period > present.quota.period).then(|| State {
        shelved: Some(Box::new(shelved)),
        ..present
    })
}

fn decode_one(bytes: &[u8]) -> Option<State> {
    let (mut header, entries) = bytes.split_at_checked(HEADER_LEN)?;
    let (version, quota) = (header.get_u8(), Quota::decode(&mut header)?);
    let [seen, blocked_until, first, second] = [(); 4].map(|()| header.get_u64_le());
    let is_banned = blocked_until.saturating_sub(seen) > BAN;
    let blocked_until = blocked_until - if is_banned { BAN } else { 0 };
    if version != version_for(&quota, second) || seen.max(blocked_until).max(first) > MAX_INSTANT {
        return None;
    }
    let meter = match AnyMeter::new(&quota) {
        AnyMeter::Log(_) if second == 0 => AnyMeter::Log(decode_log(entries, seen, first)?),
        AnyMeter::CalendarWindow(_) => {
            let ends = u64::from_le_bytes(entries.try_into().ok()?);
            let used = (second <= quota.most()).then_some(second)?;
            let is_sound = ends <= MAX_INSTANT && (used == 0 || ends > first);
            AnyMeter::CalendarWindow(is_sound.then_some(CalendarWindow {
                front: first,
                used,
                ends,
                schedule: 0,
            })?)
        }
        _ if !entries.is_empty() => return None,
        AnyMeter::Bucket(_) if second < quota.period => {
            let level = u128::from(first) * u128::from(quota.period) + u128::from(second);
            AnyMeter::Bucket(Bucket { at: seen, level })
        }
        AnyMeter::FixedWindow(_) => AnyMeter::FixedWindow(FixedWindow {
            front: first,
            used: (second <= quota.most()).then_some(second)?,
        }),
        AnyMeter::SlidingWindow(_) => AnyMeter::SlidingWindow(SlidingWindow {
            front: first,
            previous: (second >> 32) as u32,
            current: second as u32,
        }),
        AnyMeter::Bucket(_) | AnyMeter::Log(_) => return None,
    };
    // No request waits this long, and a window that was opened there could end too late to be stored.
    if meter.front().saturating_sub(seen) > HORIZON {
        return None;
    }
    let may_be_mark = quota.algorithm.is_bucket() && blocked_until <= seen;
    let mark = Mark::from_bits(if may_be_mark { blocked_until } else { 0 });
    Some(State {
        meter,
        seen,
        blocked_until: blocked_until - mark.to_bits(),
        is_banned,
        mark,
        ..State::new(&quota)
    })
}

fn decode_log(bytes: &[u8], now: u64, total: u64) -> Option<Log> {
    let chunks = bytes.chunks_exact(ENTRY_LEN);
    let whole = chunks.remainder().is_empty();
    let entries = chunks.map(|mut entry| Entry {
        at: entry.get_u64_le(),
        cost: entry.get_u32_le(),
    });
    let log = Log {
        now,
        total,
        entries: entries.collect(),
    };
    let sound = whole
        && log.entries.iter().is_sorted_by_key(|entry| entry.at)
        && log
            .entries
            .iter()
            .all(|entry| entry.at <= MAX_INSTANT && entry.cost > 0)
        && log
            .entries
            .iter()
            .map(|entry| u64::from(entry.cost))
            .sum::<u64>()
            == total;
    sound.then_some(log)
}
