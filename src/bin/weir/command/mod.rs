//! One file for each subcommand.

mod check;
mod client;
mod health;
mod remote;
mod replay;
mod run;
mod top;

pub(crate) use self::{
    check::check, client::ask, health::health, replay::replay, run::run, top::top,
};
