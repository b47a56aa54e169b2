//! What the driver's errors mean to the store.

use std::{error::Error as _, io};

use tokio_postgres::{
    Error,
    error::{DbError, Severity, SqlState},
};

use crate::store::sql::database::{FailedCommit, Failure};

/// Keeps only the server's message, because the details of an error can quote a row.
pub(super) fn failure(error: Error) -> Failure {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) if is_mistake(error) => Failure::mistake(error.message()),
        (Some(error), _) => Failure::outage(error.message()),
        (None, Some(cause)) => Failure {
            why: format!("{error}: {cause}"),
            // rustls reports a bad certificate as invalid data.
            is_mistake: (cause.downcast_ref::<io::Error>())
                .is_none_or(|it| it.kind() == io::ErrorKind::InvalidData),
        },
        (None, None) => Failure::outage(error),
    }
}

/// Whether the error is a mistake in the set-up. The SQLSTATE classes are those for unsupported
/// features, bad settings, authentication, missing databases, missing schemas and permissions.
/// PgBouncer gives all of its errors one code, so they are matched by message.
fn is_mistake(error: &DbError) -> bool {
    let by_pooler = [
        "authentication failed",
        "no such ",
        "unsupported startup",
        "statement pooling mode",
    ];
    (["0A", "22", "28", "3D", "3F", "42"].iter())
        .any(|class| error.code().code().starts_with(class))
        || by_pooler.iter().any(|it| error.message().contains(it))
}

/// Works out whether a failed commit may have taken effect. An ordinary error rolls the transaction
/// back, but one of class 08 is a pooler reporting a lost connection. If the server ended the
/// session, the transaction may have committed, unless the reason was the idle timeout.
pub(super) fn failed_commit(error: Error) -> FailedCommit {
    let is_rolled_back = error.as_db_error().is_some_and(|it| {
        it.parsed_severity() == Some(Severity::Error) && !it.code().code().starts_with("08")
            || *it.code() == SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT
    });
    FailedCommit {
        may_have_run: !is_rolled_back,
        why: failure(error),
    }
}
