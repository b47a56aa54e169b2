//! Reading the logs side by side, always from the one that is furthest behind.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use super::{Logs, Progress, held::Held};
use crate::replay::{record::Micros, traffic::Batch};

/// The requests that one log gives in a turn.
const TURN: usize = 256;

/// How far a log has come.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    /// The latest time that two requests in a row have reached. So one line with a wrong date does not
    /// make the rest late.
    reached: Micros,
    rank: usize,
    last: Micros,
}

impl Logs {
    /// Gives the requests to `send` in order of time, until it returns false.
    pub(in crate::replay) fn merge(
        &mut self,
        window: Duration,
        progress: &mut Progress,
        send: impl FnMut(Batch) -> bool,
    ) -> Result<(), String> {
        let window = window.as_micros().try_into().unwrap_or(Micros::MAX);
        let start = |(rank, log): (usize, &super::Log)| {
            let (reached, _) = log.span();
            Reverse(Position {
                reached,
                rank,
                last: reached,
            })
        };
        let mut open: BinaryHeap<_> = self.logs.iter().enumerate().map(start).collect();
        let mut held = Held::new(send);
        while let Some(Reverse(mut position)) = open.pop().filter(|_| held.is_wanted) {
            held.release(position.reached.saturating_sub(window));
            if self.take_turn(&mut position, window, &mut held)? {
                open.push(Reverse(position));
            }
            progress.update(&self.logs);
        }
        held.finish();
        if self.logs.iter().all(|log| log.format.is_none()) {
            (self.logs.iter()).try_for_each(|log| log.check_alone(&mut self.parser))?;
        }
        Ok(())
    }

    /// False once the log has ended.
    fn take_turn(
        &mut self,
        position: &mut Position,
        window: Micros,
        held: &mut Held<impl FnMut(Batch) -> bool>,
    ) -> Result<bool, String> {
        let log = &mut self.logs[position.rank];
        for _ in 0..TURN {
            if !log.next(&mut self.parser)? {
                return Ok(false);
            }
            // The rules were chosen without knowing what this log can tell them.
            if !log.was_surveyed() {
                return Err(format!(
                    "{} has no request near its start; leave out the lines before the first",
                    log.name
                ));
            }
            let record = &self.parser.record;
            if record.time < held.released.max(position.reached.saturating_sub(window)) {
                log.counts.mark_late();
                continue;
            }
            position.reached = position.reached.max(position.last.min(record.time));
            position.last = record.time;
            let peer = self.peers.choose(record, &mut log.leader);
            if let Err(fault) = held.add(record, peer, position.rank as u32) {
                log.counts.skip(fault, &[]);
            }
        }
        Ok(true)
    }
}
