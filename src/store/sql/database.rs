//! What the store needs of a database. `docs/formats.md` gives the schema.

use std::{fmt::Display, time::Duration};

use tokio::time::timeout;

use crate::time::Micros;

/// The schema that this release reads and writes.
pub(super) const SCHEMA: i32 = 1;

/// A database counts as failed if it takes this long to finish one step, or to release a lock.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, PartialEq)]
pub(super) struct Failure {
    /// The reason in words. It must contain no key or password.
    pub(super) why: String,
    /// Whether the cause is a mistake in the set-up, which waiting will not fix.
    pub(super) is_mistake: bool,
}

impl Failure {
    pub(super) fn outage(why: impl Display) -> Self {
        Self {
            why: why.to_string(),
            is_mistake: false,
        }
    }

    pub(super) fn mistake(why: impl Display) -> Self {
        Self {
            is_mistake: true,
            ..Self::outage(why)
        }
    }
}

#[cfg(feature = "postgres-no-provider")]
impl Failure {
    pub(super) fn at(self, place: impl Display) -> Self {
        Self {
            why: format!("{place}: {}", self.why),
            ..self
        }
    }

    pub(super) fn and(self, Self { why, is_mistake }: Self) -> Self {
        Self {
            why: self.why + "; " + &why,
            is_mistake: self.is_mistake || is_mistake,
        }
    }
}

pub(super) struct FailedCommit {
    pub(super) why: Failure,
    /// False if the database has said that it rolled the transaction back.
    pub(super) may_have_run: bool,
}

/// Names a row. Rows are locked in this order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RowId {
    pub(super) digest: [u8; 16],
    pub(super) counter: String,
}

impl RowId {
    /// Whether the two ids differ only in the counter's index, which is its last digit.
    pub(super) fn is_sibling_of(&self, other: &Self) -> bool {
        self.digest == other.digest
            && self.counter.rsplit_once(':').map(|it| it.0)
                == other.counter.rsplit_once(':').map(|it| it.0)
    }
}

pub(super) struct Row {
    pub(super) id: RowId,
    pub(super) state: Vec<u8>,
    /// In microseconds since the Unix epoch.
    pub(super) expires_at: i64,
}

/// One connection. After any failure it is dropped, which ends its transaction.
pub(super) trait Database: Sized + 'static {
    type Location: Send + 'static;

    /// Connects, and creates the tables or checks their schema. The implementation applies its own
    /// timeouts.
    async fn open(location: &Self::Location) -> Result<Self, Failure>;

    /// Whether the connection is known to be closed.
    fn is_closed(&self) -> bool {
        false
    }

    /// Starts a transaction in which no one else can touch these rows, whether or not they exist. Returns
    /// the time once the rows are locked, and each row's state. `ids` must be sorted, with no repeats.
    async fn begin(&mut self, ids: &[RowId]) -> Result<(Micros, Vec<Option<Vec<u8>>>), Failure>;

    /// Writes `rows`, which are among those that `begin` locked, and ends the transaction.
    async fn commit(&mut self, rows: &[Row]) -> Result<(), FailedCommit>;

    /// Deletes up to `most` rows that have expired, and returns how many it deleted.
    async fn sweep(&mut self, most: u32) -> Result<u64, Failure>;
}

pub(super) fn other_schema(found: i32) -> Failure {
    Failure::mistake(format_args!(
        "its tables are of schema {found}, and this release knows only schema {SCHEMA}; upgrade, or use another database"
    ))
}

pub(super) async fn patiently<T>(
    step: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    (timeout(PATIENCE, step).await).unwrap_or_else(|_| Err(too_slow(PATIENCE)))
}

pub(super) fn too_slow(patience: Duration) -> Failure {
    Failure::outage(format_args!("no answer within {patience:?}"))
}
