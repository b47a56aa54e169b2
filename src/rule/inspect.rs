//! What the sidecar needs to know of a rule, to replay it.

use super::Rule;
use crate::Quota;

impl<R> Rule<R> {
    /// The rule's name.
    #[doc(hidden)]
    pub fn name(&self) -> &str {
        &self.options.name
    }

    /// The rule's own quotas. A cap on requests in flight has none.
    #[doc(hidden)]
    pub fn quotas(&self) -> &[Quota] {
        &self.options.quotas
    }

    /// Whether it is in [shadow mode](Self::shadow).
    #[doc(hidden)]
    pub fn is_shadow(&self) -> bool {
        self.options.shadow
    }

    /// A copy under another name, with `percent` of its own quotas. Its tiers stay as they are.
    #[doc(hidden)]
    pub fn scaled(&self, name: String, percent: u32) -> Self {
        let mut copy = self.clone();
        copy.options.name = name;
        for quota in &mut copy.options.quotas {
            *quota = quota.part(percent, 100);
        }
        copy
    }
}
