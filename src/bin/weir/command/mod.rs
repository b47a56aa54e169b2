//! One file for each subcommand.

mod check;
mod run;
mod signals;

pub(crate) use self::{check::check, run::run};
