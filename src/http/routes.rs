//! Which rules a path matches, and which exempt it.
//!
//! Servers disagree on what an odd path means. So a rule applies if it matches any reading of the
//! path, and an exemption holds only if it matches every one.

use std::borrow::Cow;

use http::request::Parts;

pub(crate) use super::route_tree::Matches;
use super::{
    path::{self, Reading},
    route_tree::{self, RouteTree},
};
use crate::{Error, error::Quoted, identity::fold_case};

/// The paths of all of a policy's rules.
#[derive(Clone, Debug, Default)]
pub(crate) struct Routes {
    exact: RouteTree,
    /// For the rules that ignore letter case.
    folded: RouteTree,
}

impl Routes {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.folded.is_empty()
    }

    /// Adds `pattern`, in axum's syntax.
    pub(crate) fn insert(
        &mut self,
        pattern: &str,
        ignore_case: bool,
        rule: usize,
    ) -> Result<(), Error> {
        let tree = if ignore_case {
            &mut self.folded
        } else {
            &mut self.exact
        };
        let normal = path::normalise(pattern, Reading::Decoded);
        insert(tree, pattern, &cased(&normal, ignore_case), rule)
    }

    /// Adds the rules that match the request's path, perhaps more than once.
    pub(crate) fn find(&self, request: &Parts, matches: &mut Matches) {
        let path = path::of(request);
        let mut find = |reading: &[u8]| {
            self.exact.find(reading, matches);
            if !self.folded.is_empty() {
                self.folded.find(&fold_case(reading), matches);
            }
        };
        find(path.as_bytes());
        if !path::is_normal(path) {
            for reading in Reading::ALL {
                find(&path::normalise(path, reading));
            }
        }
    }
}

/// The paths that one rule leaves out.
#[derive(Clone, Default)]
pub(crate) struct ExemptPaths {
    /// For the path as it was sent, which some servers route by.
    as_written: RouteTree,
    normal: RouteTree,
    ignore_case: bool,
}

impl ExemptPaths {
    pub(crate) fn new(patterns: &[impl AsRef<str>], ignore_case: bool) -> Result<Self, Error> {
        let mut this = Self {
            ignore_case,
            ..Self::default()
        };
        for pattern in patterns.iter().map(AsRef::as_ref) {
            let normal = path::normalise(pattern, Reading::Decoded);
            insert(&mut this.normal, pattern, &cased(&normal, ignore_case), 0)?;
            let sent = path::as_sent(pattern);
            insert(
                &mut this.as_written,
                pattern,
                &cased(sent.as_bytes(), ignore_case),
                0,
            )?;
        }
        Ok(this)
    }

    pub(super) fn covers(&self, request: &Parts) -> bool {
        let path = path::of(request);
        let has = |tree: &RouteTree, reading: &[u8]| {
            let mut matches = Matches::new();
            tree.find(&cased(reading, self.ignore_case), &mut matches);
            !matches.is_empty()
        };
        has(&self.as_written, path.as_bytes())
            && path::readings(path)
                .skip(1)
                .all(|it| has(&self.normal, &it))
            && !path::climbs_in_doubt(path)
    }
}

fn cased(path: &[u8], ignore_case: bool) -> Cow<'_, [u8]> {
    if ignore_case {
        fold_case(path).into_vec().into()
    } else {
        path.into()
    }
}

/// Adds `spelling`, which is a form of what the user wrote as `pattern`.
fn insert(tree: &mut RouteTree, pattern: &str, spelling: &[u8], rule: usize) -> Result<(), Error> {
    (route_tree::check(pattern).and_then(|()| tree.insert(spelling, rule)))
        .map_err(|why| Error::new(format!("bad path {}: {why}", Quoted(pattern))))
}
