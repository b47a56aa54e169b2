//! Finding a descriptor's limit.

use std::{collections::HashMap, sync::Arc};

use super::{Label, Limit, wildcards::Wildcards};

/// The most entries in a descriptor, and therefore the most levels in a tree.
pub(crate) const MAX_ENTRIES: usize = 32;

pub(crate) struct Domain {
    pub(crate) name: String,
    pub(super) root: Level,
    /// The label for overrides, which are the limits that Envoy sends with a call.
    pub(crate) overrides: Arc<Label>,
    /// Whether overrides charge for refused requests.
    pub(crate) charges_refusals: bool,
    pub(crate) is_shadow: bool,
    /// The labels of the limits in the domain's file.
    pub(super) labels: Vec<Arc<Label>>,
    /// The lines that `weir check` prints for this domain.
    pub(super) words: Vec<String>,
}

/// Sibling descriptors, grouped by key.
#[derive(Default)]
pub(super) struct Level(HashMap<Vec<u8>, Choices>);

/// The sibling descriptors that have the same key.
#[derive(Default)]
struct Choices {
    nodes: Vec<Node>,
    /// Indices into `nodes`, by value. A descriptor with no value is under the empty string.
    by_value: HashMap<Vec<u8>, usize>,
    wildcards: Wildcards,
}

pub(super) struct Node {
    pub(super) limit: Option<Limit>,
    /// With `share_threshold`, the wildcard pattern. It replaces the request's value in the counter's
    /// key, so all matching values share a counter.
    pub(super) shared_as: Option<String>,
    pub(super) children: Level,
}

impl Level {
    /// Returns false if a sibling with this key and value exists already.
    pub(super) fn insert(&mut self, key: &str, value: &str, node: Node) -> bool {
        let choices = self.0.entry(key.into()).or_default();
        let place = choices.nodes.len();
        choices.nodes.push(node);
        choices.wildcards.insert(value, place);
        choices.by_value.insert(value.into(), place).is_none()
    }

    /// Finds the node with exactly this value, or else the first wildcard that matches, or else the
    /// node with no value.
    fn find(&self, key: &[u8], value: &[u8]) -> Option<&Node> {
        let Choices {
            nodes,
            by_value,
            wildcards,
        } = self.0.get(key)?;
        let exact = by_value.get(value).filter(|_| !value.is_empty()).copied();
        let place =
            (exact.or_else(|| wildcards.find(value))).or_else(|| by_value.get(&[][..]).copied());
        nodes.get(place?)
    }
}

impl Domain {
    /// Follows `entries` down the tree without backtracking, and returns the limit of the last node.
    /// `counted_as` is called with each entry in the form that goes into the counter's key.
    pub(crate) fn find<'a>(
        &'a self,
        entries: impl Iterator<Item = (&'a [u8], &'a [u8])>,
        mut counted_as: impl FnMut(&'a [u8], &'a [u8]),
    ) -> Option<&'a Limit> {
        let (mut level, mut limit) = (&self.root, None);
        for (key, value) in entries {
            let node = level.find(key, value)?;
            counted_as(key, node.shared_as.as_ref().map_or(value, String::as_bytes));
            (level, limit) = (&node.children, node.limit.as_ref());
        }
        limit
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.root.0.is_empty()
    }
}
