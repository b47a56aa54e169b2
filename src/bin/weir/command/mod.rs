//! One file for each subcommand.

mod check;
mod client;
mod run;

pub(crate) use self::{check::check, client::ask, run::run};
