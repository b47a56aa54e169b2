//! Counts of requests, and how they are shown on a page or a terminal. Replay and the status page share them.

pub(crate) mod chart;
mod counts;
pub(crate) mod html;
mod table;
pub(crate) mod text;
mod top;
pub(crate) mod words;

pub(crate) use self::{counts::Counts, table::Table, top::Top};
