//! The `Database` implementation for SQLite. Its calls block, which holds up only the store's own thread.

use std::path::PathBuf;

use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, config::DbConfig, ffi, params,
};

use super::database::{
    Database, FailedCommit, Failure, PATIENCE, Row, RowId, SCHEMA, other_schema,
};
use crate::{Clock, time::Micros};

/// "Weir" in ASCII, in the file's header.
const APPLICATION_ID: i32 = 0x5765_6972;

const TABLES: &str = "
    CREATE TABLE weir_counters (
        digest BLOB NOT NULL,
        counter TEXT NOT NULL,
        state BLOB NOT NULL,
        expires_at INTEGER NOT NULL,
        PRIMARY KEY (digest, counter)
    ) STRICT, WITHOUT ROWID;
    CREATE INDEX weir_counters_expiry ON weir_counters (expires_at);";

const NOT_OURS: &str = "it is not a tower-weir database; name a new file";

pub(super) struct Sqlite {
    connection: Connection,
    clock: Clock,
}

/// Whether the file has this crate's tables. It is false for an empty file, and any other content
/// is an error. This check writes nothing.
fn has_tables(connection: &Connection) -> Result<bool, Failure> {
    const QUERY: &str = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
                         FROM pragma_application_id, pragma_user_version";
    let found = connection.query_row(QUERY, [], |row| row.try_into());
    match found.map_err(failure)? {
        (0, 0, 0) => Ok(false),
        (APPLICATION_ID, SCHEMA, _) => Ok(true),
        (APPLICATION_ID, schema, _) => Err(other_schema(schema)),
        _ => Err(Failure::mistake(NOT_OURS)),
    }
}

fn failure(error: rusqlite::Error) -> Failure {
    match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase) => Failure::mistake(NOT_OURS),
        Some(ErrorCode::CannotOpen) => Failure::mistake(
            "it cannot be opened; check that its folder exists and can be written to",
        ),
        Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => Failure::mistake(error),
        _ => Failure::outage(error),
    }
}

/// A commit is one write to the write-ahead log. If that write was refused, as on a full disk,
/// nothing was committed. If only the sync failed, the commit may have taken effect.
fn failed_commit(error: rusqlite::Error) -> FailedCommit {
    #[allow(
        clippy::useless_conversion,
        reason = "its type differs between versions of rusqlite"
    )]
    let code = error.sqlite_error().map(|it| i32::from(it.extended_code));
    FailedCommit {
        may_have_run: !matches!(code, Some(ffi::SQLITE_FULL | ffi::SQLITE_IOERR_WRITE)),
        why: failure(error),
    }
}

impl Database for Sqlite {
    type Location = PathBuf;

    async fn open(path: &PathBuf) -> Result<Self, Failure> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags).map_err(failure)?;
        let run = |sql: &str| connection.execute_batch(sql).map_err(failure);
        // The file may be another program's. Until that is ruled out, do not let closing checkpoint
        // its write-ahead log into it.
        let leave_untouched = |on| {
            (connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, on))
                .map_err(failure)
        };
        leave_untouched(true)?;
        connection.busy_timeout(PATIENCE).map_err(failure)?;
        if !has_tables(&connection)? {
            // Another process may be creating the tables too, so check again under the write lock.
            run("BEGIN IMMEDIATE")?;
            if !has_tables(&connection)? {
                run(&format!(
                    "{TABLES} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA};"
                ))?;
            }
            run("COMMIT")?;
        }
        leave_untouched(false)?;
        // FULL syncs the log at each commit, so that even a power failure loses no count.
        run(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;",
        )?;
        Ok(Self {
            connection,
            clock: Clock::default(),
        })
    }

    async fn begin(&mut self, ids: &[RowId]) -> Result<(Micros, Vec<Option<Vec<u8>>>), Failure> {
        const SELECT: &str = "SELECT state FROM weir_counters WHERE digest = ?1 AND counter = ?2";
        (self.connection.execute_batch("BEGIN IMMEDIATE")).map_err(failure)?;
        let mut select = self.connection.prepare_cached(SELECT).map_err(failure)?;
        let state = |id: &RowId| {
            let state = select.query_row(params![id.digest, id.counter], |row| row.get(0));
            state.optional().map_err(failure)
        };
        Ok((
            self.clock.micros(),
            ids.iter().map(state).collect::<Result<_, _>>()?,
        ))
    }

    async fn commit(&mut self, rows: &[Row]) -> Result<(), FailedCommit> {
        const UPSERT: &str = "INSERT INTO weir_counters VALUES (?1, ?2, ?3, ?4)
                              ON CONFLICT DO UPDATE SET state = ?3, expires_at = ?4";
        let mut upsert = self
            .connection
            .prepare_cached(UPSERT)
            .map_err(failed_commit)?;
        for Row {
            id,
            state,
            expires_at,
        } in rows
        {
            (upsert.execute(params![id.digest, id.counter, state, expires_at]))
                .map_err(failed_commit)?;
        }
        self.connection
            .execute_batch("COMMIT")
            .map_err(failed_commit)
    }

    async fn sweep(&mut self, most: u32) -> Result<u64, Failure> {
        const DELETE: &str = "DELETE FROM weir_counters WHERE (digest, counter) IN
                              (SELECT digest, counter FROM weir_counters WHERE expires_at <= ?1 LIMIT ?2)";
        let deleted = (self.connection).execute(DELETE, params![self.clock.micros() as i64, most]);
        deleted.map(|count| count as u64).map_err(failure)
    }
}
