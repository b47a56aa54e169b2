//! envoyproxy/ratelimit's files: a tree of descriptors for each domain, and the limits in it.

mod describe;
mod files;
mod limit;
mod names;
mod read;
mod tree;
mod wildcards;

pub(crate) use self::{
    files::{Domains, list_files},
    limit::{Label, Limit, Mode, Rate, Unit},
    tree::{Domain, MAX_ENTRIES},
};
