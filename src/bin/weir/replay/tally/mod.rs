//! Counts over any number of requests, each in bounded memory.

mod peaks;
mod sample;
mod timeline;
mod waits;

pub(super) use self::{
    peaks::{Peaks, Trail},
    sample::{ClientId, Sample},
    timeline::Timeline,
    waits::Waits,
};
pub(super) use crate::view::{Counts, Top};

/// The rank, from 1, of the value that `permille` of `count` values do not exceed.
fn rank(count: u64, permille: u64) -> u64 {
    (count * permille).div_ceil(1_000).max(1)
}
