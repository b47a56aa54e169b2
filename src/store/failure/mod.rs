//! What happens when a store is slow or gone.

mod breaker;
mod correction;
mod courier;
pub(crate) mod deadline;
mod outbox;
mod policy;
mod stand_in;

pub use self::policy::OnFailure;
pub(crate) use self::{
    breaker::Breaker,
    courier::Courier,
    outbox::{Outbox, Ticket},
    policy::Fallback,
    stand_in::{StandIn, outlasts_outages},
};
