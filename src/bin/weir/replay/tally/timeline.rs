//! Counts over time, in slices that widen as the log goes on.

use super::Counts;
use crate::replay::record::{Micros, SECOND};

const MAX_SLICES: u64 = 200;

/// In seconds. Each divides the next, and after the last they double.
const WIDTHS: [u64; 12] = [
    1, 2, 10, 30, 60, 120, 600, 1_800, 3_600, 10_800, 43_200, 86_400,
];

/// Several series on one axis.
pub(in crate::replay) struct Timeline {
    /// In seconds.
    pub(in crate::replay) width: u64,
    /// The first slice, counted from the Unix epoch.
    first: Option<u64>,
    pub(in crate::replay) series: Vec<Vec<Counts>>,
}

impl Timeline {
    pub(in crate::replay) fn new(series: usize) -> Self {
        Self {
            width: WIDTHS[0],
            first: None,
            series: vec![Vec::new(); series],
        }
    }

    pub(in crate::replay) fn start(&self) -> Micros {
        self.first.unwrap_or(0) * self.width * SECOND
    }

    /// Makes room up to `time`, and returns its slice. The first time must be the earliest.
    pub(in crate::replay) fn slice(&mut self, time: Micros) -> usize {
        loop {
            let slice = time / (self.width * SECOND);
            let index = slice.saturating_sub(*self.first.get_or_insert(slice));
            if index >= MAX_SLICES {
                self.widen();
                continue;
            }
            let index = index as usize;
            if self.series.first().is_some_and(|it| it.len() <= index) {
                (self.series.iter_mut()).for_each(|it| it.resize(index + 1, Counts::default()));
            }
            return index;
        }
    }

    fn widen(&mut self) {
        let wider = WIDTHS.into_iter().find(|&width| width > self.width);
        let factor = wider.map_or(2, |wider| wider / self.width);
        let first = self.first.unwrap_or(0);
        for series in &mut self.series {
            let mut merged: Vec<Counts> = Vec::new();
            for (slice, &counts) in (first..).zip(&*series) {
                match merged.last_mut() {
                    Some(last) if !slice.is_multiple_of(factor) => *last += counts,
                    _ => merged.push(counts),
                }
            }
            *series = merged;
        }
        (self.width, self.first) = (self.width * factor, Some(first / factor));
    }
}
