//! The `Database` implementation for Postgres.
//!
//! A transaction takes two round trips, because the statements in each half are pipelined. The store
//! keeps nothing in the session, not even a prepared statement, so it can run through a pooler.

mod errors;
mod homemade;
mod options;
mod passfile;
mod server;
mod session;
mod tls;
mod verifier;

use futures_util::future::try_join;
use tokio_postgres::{error::SqlState, types::Type};

use self::{
    errors::{failed_commit, failure},
    session::Session,
};
pub(super) use self::{options::warn_of_unread_variables, server::Server};
use super::database::{
    Database, FailedCommit, Failure, Row, RowId, SCHEMA, other_schema, patiently,
};
use crate::time::Micros;

/// The timeouts are for an app server that stops in mid-transaction, whose locks would hold up the other
/// servers. The idle timeout is shorter than `PATIENCE`, so the locks are freed before the others give up.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL idle_in_transaction_session_timeout = '2s';
    SET LOCAL statement_timeout = '5s'";

const TABLES: &str = r#"
    CREATE TABLE weir_schema (version integer NOT NULL);
    CREATE TABLE weir_counters (
        digest bytea NOT NULL,
        counter text COLLATE "C" NOT NULL,
        state bytea NOT NULL,
        expires_at bigint NOT NULL,
        PRIMARY KEY (digest, counter)
    ) WITH (fillfactor = 70);
    CREATE INDEX weir_counters_expiry ON weir_counters (expires_at);"#;

/// Locks and reads every row, in the order given, making any that is missing. All servers use the same
/// order, so they cannot deadlock.
///
/// Rewriting a row unchanged costs less than looking it up twice, and returns whatever was committed during
/// the wait for its lock. The aggregate ensures that the clock is read after the last lock is taken.
const LOCK: &str = "WITH locked AS (
        INSERT INTO weir_counters AS c
        SELECT digest, counter, '', 0 FROM unnest($1, $2) WITH ORDINALITY AS ids (digest, counter, n) ORDER BY n
        ON CONFLICT (digest, counter) DO UPDATE SET expires_at = c.expires_at
        RETURNING digest, counter, state)
    SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
        coalesce(array_agg(state ORDER BY digest, counter), '{}')
    FROM locked";

const UPDATE: &str = "INSERT INTO weir_counters SELECT * FROM unnest($1, $2, $3, $4)
    ON CONFLICT (digest, counter) DO UPDATE SET state = excluded.state, expires_at = excluded.expires_at";

/// Deletes expired rows. It skips locked rows, so it never waits. Without the `ORDER BY`,
/// statistics from a time when many rows had expired make the planner read the whole table.
const SWEEP: &str = "DELETE FROM weir_counters WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM weir_counters WHERE expires_at <= (extract(epoch FROM now()) * 1000000)::bigint
    ORDER BY expires_at LIMIT $1 FOR UPDATE SKIP LOCKED))";

pub(super) struct Postgres {
    session: Session,
    /// Set when the server says that it is ending the session, because the driver notices that only later.
    is_ending: bool,
}

fn columns<'a>(ids: impl Iterator<Item = &'a RowId>) -> (Vec<&'a [u8]>, Vec<&'a str>) {
    ids.map(|id| (&id.digest[..], &*id.counter)).unzip()
}

impl Postgres {
    /// Creates the tables if they are missing, and checks their schema. An advisory lock stops two
    /// servers from creating them at once. Existing tables are looked for first, so that a role
    /// that cannot create tables can still use them.
    async fn make_tables(&self) -> Result<(), Failure> {
        const LOCK_SCHEMA: &str = "SELECT pg_advisory_xact_lock(x'57656972'::bigint)";
        const EXISTING: &str = "SELECT count(*) FROM pg_tables
            WHERE tablename IN ('weir_schema', 'weir_counters') AND schemaname = ANY (current_schemas(false))";
        let client = &self.session.client;
        let run = async |sql: &str| client.batch_execute(sql).await.map_err(failure);
        run(&format!("{BEGIN}; {LOCK_SCHEMA}")).await?;
        let existing = client.query_typed_one(EXISTING, &[]).await;
        match existing
            .and_then(|row| row.try_get::<_, i64>(0))
            .map_err(failure)?
        {
            0 => (run(&format!(
                "{TABLES} INSERT INTO weir_schema VALUES ({SCHEMA});"
            ))
            .await)
                .map_err(|it| match it.is_mistake {
                    true => it.and(Failure::mistake(
                        "an administrator can make the tables, by the statements in docs/sql.md",
                    )),
                    false => it,
                })?,
            1 => Err(Failure::mistake(
                "it has only one of the tables weir_schema and weir_counters; drop that one, or use another database",
            ))?,
            _ => {}
        }
        let version = client
            .query_typed_one("SELECT version FROM weir_schema", &[])
            .await;
        match version.and_then(|row| row.try_get(0)).map_err(failure)? {
            SCHEMA => run("COMMIT").await,
            other => Err(other_schema(other)),
        }
    }
}

impl Database for Postgres {
    type Location = Server;

    async fn open(server: &Server) -> Result<Self, Failure> {
        let this = Self {
            session: server.connect().await?,
            is_ending: false,
        };
        patiently(this.session.watch(this.make_tables())).await?;
        Ok(this)
    }

    fn is_closed(&self) -> bool {
        self.is_ending || self.session.client.is_closed()
    }

    async fn begin(&mut self, ids: &[RowId]) -> Result<(Micros, Vec<Option<Vec<u8>>>), Failure> {
        let (digests, counters) = columns(ids.iter());
        let arrays = [
            (&digests as _, Type::BYTEA_ARRAY),
            (&counters as _, Type::TEXT_ARRAY),
        ];
        let client = &self.session.client;
        let steps = try_join(
            client.batch_execute(BEGIN),
            client.query_typed_one(LOCK, &arrays),
        );
        let ((), row) = steps.await.map_err(|error| {
            self.is_ending = error.is_closed() || error.code() == Some(&SqlState::ADMIN_SHUTDOWN);
            failure(error)
        })?;
        let now: i64 = row.try_get(0).map_err(failure)?;
        let states: Vec<Vec<u8>> = row.try_get(1).map_err(failure)?;
        if states.len() != ids.len() {
            return Err(Failure::outage("its reply does not match the request"));
        }
        // An empty state is a row that was made only to be locked.
        let states = states
            .into_iter()
            .map(|state| (!state.is_empty()).then_some(state));
        Ok((now.try_into().unwrap_or(0), states.collect()))
    }

    async fn commit(&mut self, rows: &[Row]) -> Result<(), FailedCommit> {
        let client = &self.session.client;
        if rows.is_empty() {
            // There is nothing to write, and unlike a commit, a rollback does not wait for the disk.
            return client
                .batch_execute("ROLLBACK")
                .await
                .map_err(failed_commit);
        }
        let (digests, counters) = columns(rows.iter().map(|row| &row.id));
        let (states, expiries): (Vec<&[u8]>, Vec<i64>) = rows
            .iter()
            .map(|row| (&row.state[..], row.expires_at))
            .unzip();
        let arrays = [
            (&digests as _, Type::BYTEA_ARRAY),
            (&counters as _, Type::TEXT_ARRAY),
            (&states as _, Type::BYTEA_ARRAY),
            (&expiries as _, Type::INT8_ARRAY),
        ];
        let steps = try_join(
            client.execute_typed(UPDATE, &arrays),
            client.batch_execute("COMMIT"),
        );
        self.session
            .watch(steps)
            .await
            .map(drop)
            .map_err(failed_commit)
    }

    async fn sweep(&mut self, most: u32) -> Result<u64, Failure> {
        let most = i64::from(most);
        let limit = [(&most as _, Type::INT8)];
        let delete = self.session.client.execute_typed(SWEEP, &limit);
        self.session.watch(delete).await.map_err(failure)
    }
}
