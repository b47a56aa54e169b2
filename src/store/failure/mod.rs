//! What happens when a store is slow or gone.

mod breaker;
pub(crate) mod deadline;
mod policy;

pub use self::policy::OnFailure;
pub(crate) use self::{breaker::Breaker, policy::Fallback};
