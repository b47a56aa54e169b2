//! What a rule can choose for itself, or leave to its layer.

use super::Select;
use crate::{Overload, Priority, time::Micros};

/// What a rule does with a request that has no key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MissingKey {
    /// All such requests share one quota. The first is logged, with the likely cause.
    #[default]
    Share,
    /// The rule does not apply.
    Skip,
    /// Answer 400.
    Refuse,
}

/// `None` is left to the layer, and then to the default.
pub(crate) struct Choices<R> {
    pub(crate) overload: Option<Overload>,
    pub(crate) priority: Option<Select<R, Priority>>,
    pub(crate) missing_key: Option<MissingKey>,
    /// Only a layer sets this. A rule has its own among its options.
    pub(crate) max_pause: Micros,
}

impl<R> Choices<R> {
    pub(super) fn or(&self, layer: &Self) -> Self {
        Self {
            overload: self.overload.or(layer.overload),
            priority: self.priority.as_ref().or(layer.priority.as_ref()).cloned(),
            missing_key: self.missing_key.or(layer.missing_key),
            max_pause: layer.max_pause,
        }
    }
}

impl<R> Clone for Choices<R> {
    fn clone(&self) -> Self {
        Self {
            priority: self.priority.clone(),
            ..*self
        }
    }
}

impl<R> Default for Choices<R> {
    fn default() -> Self {
        Self {
            overload: None,
            priority: None,
            missing_key: None,
            max_pause: 0,
        }
    }
}
