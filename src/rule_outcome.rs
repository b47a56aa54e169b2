//! What a rule can do with a request.

use crate::time::Micros;

/// What a rule did with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RuleOutcome {
    /// Let it go at once.
    Allowed,
    /// Made it wait.
    Delayed,
    /// Answered 429, or 400 for a missing key.
    Rejected,
    /// Answered 503, to shed load.
    Shed,
    /// Could not be checked, and the store's policy is [`closed`](crate::OnFailure::closed).
    Unavailable,
    /// Is in shadow mode, and would have refused it.
    WouldRefuse,
}

impl RuleOutcome {
    /// Its name in metrics and logs, such as `would_refuse`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Delayed => "delayed",
            Self::Rejected => "rejected",
            Self::Shed => "shed",
            Self::Unavailable => "unavailable",
            Self::WouldRefuse => "would_refuse",
        }
    }

    pub(crate) fn of_trial(trial: Trial) -> Self {
        match trial {
            Some(0) => Self::Allowed,
            Some(_) => Self::Delayed,
            None => Self::WouldRefuse,
        }
    }
}

/// The delay that a rule asks for, or `None` if it is in shadow mode and would refuse.
pub(crate) type Trial = Option<Micros>;
