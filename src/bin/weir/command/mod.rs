//! One file for each subcommand.

mod check;
mod client;
mod replay;
mod run;

pub(crate) use self::{check::check, client::ask, replay::replay, run::run};
