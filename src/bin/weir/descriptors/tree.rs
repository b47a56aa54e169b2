//! Finding a descriptor's limit.

use std::{collections::HashMap, sync::Arc};

use super::{Label, Limit, wildcards::Wildcards};

/// In a descriptor, and so levels in a tree.
pub(crate) const MAX_ENTRIES: usize = 32;

pub(crate) struct Domain {
    pub(crate) name: String,
    pub(super) root: Level,
    /// For the limits that a request brings with it.
    pub(crate) overrides: Arc<Label>,
    /// For those too.
    pub(crate) charges_refusals: bool,
    pub(crate) is_shadow: bool,
    /// Of its own limits.
    pub(super) labels: Vec<Arc<Label>>,
    /// What `weir check` says of it, a line each.
    pub(super) words: Vec<String>,
}

/// Siblings, by key.
#[derive(Default)]
pub(super) struct Level(HashMap<Vec<u8>, Choices>);

/// Siblings with one key.
#[derive(Default)]
struct Choices {
    nodes: Vec<Node>,
    /// Places among them. The one with no value is under the empty text.
    by_value: HashMap<Vec<u8>, usize>,
    wildcards: Wildcards,
}

pub(super) struct Node {
    pub(super) limit: Option<Limit>,
    /// Under `share_threshold`, the pattern, which stands for every value in the counter's key.
    pub(super) shared_as: Option<String>,
    pub(super) children: Level,
}

impl Level {
    /// False if there is such a sibling already.
    pub(super) fn insert(&mut self, key: &str, value: &str, node: Node) -> bool {
        let choices = self.0.entry(key.into()).or_default();
        let place = choices.nodes.len();
        choices.nodes.push(node);
        choices.wildcards.insert(value, place);
        choices.by_value.insert(value.into(), place).is_none()
    }

    /// The exact value, else the first wildcard, else the bare key.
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
    /// The limit on the last entry's node, with no backtracking. `counted_as` is given each entry as the
    /// counter's key has it.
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
