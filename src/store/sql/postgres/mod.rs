//! Postgres.
//!
//! A transaction takes two round trips, as each half is sent without waiting. It keeps nothing in the
//! session, not even a prepared statement, so it can run through a pooler.

mod server;
mod tls;

use std::error::Error as _;

use futures_util::future::try_join;
use tokio::task::JoinHandle;
use tokio_postgres::{
    Client,
    error::{Severity, SqlState},
    types::Type,
};

pub(super) use self::server::Server;
use super::database::{Database, FailedCommit, Failure, Row, RowId, SCHEMA, other_schema};
use crate::time::Micros;

/// The timeouts are for a server that stops in mid-transaction, whose locks would hold up the others.
/// The first is shorter than their patience.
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
/// Writing a row as it is costs less than looking it up twice, and returns what was committed while its
/// lock was awaited. The aggregate puts the reading of the clock after the last lock.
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

/// It passes over locked rows, so it never waits.
const SWEEP: &str = "DELETE FROM weir_counters WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM weir_counters WHERE expires_at <= (extract(epoch FROM now()) * 1000000)::bigint
    LIMIT $1 FOR UPDATE SKIP LOCKED))";

pub(super) struct Postgres {
    client: Client,
    connection: JoinHandle<()>,
    /// Set when the server says that it is ending the session, which the client learns only later.
    is_ending: bool,
}

/// The task would otherwise wait for the answers of a server that has frozen.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

/// The server's details can quote a row, so only its message is kept.
#[expect(clippy::needless_pass_by_value, reason = "it is for `map_err`")]
fn words(error: tokio_postgres::Error) -> Failure {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) => error.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// An error rolls the transaction back, but one of class 08 is a pooler's, about a lost connection. A session
/// that is ended may have committed it, unless it was idle.
fn failed_commit(error: tokio_postgres::Error) -> FailedCommit {
    let is_rolled_back = error.as_db_error().is_some_and(|it| {
        it.parsed_severity() == Some(Severity::Error) && !it.code().code().starts_with("08")
            || *it.code() == SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT
    });
    FailedCommit {
        may_have_run: !is_rolled_back,
        why: words(error),
    }
}

fn columns<'a>(ids: impl Iterator<Item = &'a RowId>) -> (Vec<&'a [u8]>, Vec<&'a str>) {
    ids.map(|id| (&id.digest[..], &*id.counter)).unzip()
}

impl Postgres {
    /// Only one server at a time may find the tables missing. A role that cannot make tables can still
    /// use them.
    async fn make_tables(&self) -> Result<(), Failure> {
        const LOCK_SCHEMA: &str = "SELECT pg_advisory_xact_lock(x'57656972'::bigint)";
        const EXISTING: &str = "SELECT count(*) FROM pg_tables
            WHERE tablename IN ('weir_schema', 'weir_counters') AND schemaname = ANY (current_schemas(false))";
        let run = async |sql: &str| self.client.batch_execute(sql).await.map_err(words);
        run(&format!("{BEGIN}; {LOCK_SCHEMA}")).await?;
        let existing = self.client.query_typed_one(EXISTING, &[]).await;
        match existing
            .and_then(|row| row.try_get::<_, i64>(0))
            .map_err(words)?
        {
            0 => {
                run(&format!(
                    "{TABLES} INSERT INTO weir_schema VALUES ({SCHEMA});"
                ))
                .await?
            }
            1 => Err(
                "it has only one of the tables weir_schema and weir_counters; drop that one, or use another database",
            )?,
            _ => {}
        }
        let version = self
            .client
            .query_typed_one("SELECT version FROM weir_schema", &[])
            .await;
        match version.and_then(|row| row.try_get(0)).map_err(words)? {
            SCHEMA => run("COMMIT").await,
            other => Err(other_schema(other)),
        }
    }
}

impl Database for Postgres {
    type Location = Server;

    async fn open(server: &Server) -> Result<Self, Failure> {
        let (client, connection) = server
            .config
            .connect(server.tls.clone())
            .await
            .map_err(words)?;
        let this = Self {
            client,
            // Its error also reaches the client's next call.
            connection: tokio::spawn(async { drop(connection.await) }),
            is_ending: false,
        };
        this.make_tables().await?;
        Ok(this)
    }

    fn is_closed(&self) -> bool {
        self.is_ending || self.client.is_closed()
    }

    async fn begin(&mut self, ids: &[RowId]) -> Result<(Micros, Vec<Option<Vec<u8>>>), Failure> {
        let (digests, counters) = columns(ids.iter());
        let arrays = [
            (&digests as _, Type::BYTEA_ARRAY),
            (&counters as _, Type::TEXT_ARRAY),
        ];
        let steps = try_join(
            self.client.batch_execute(BEGIN),
            self.client.query_typed_one(LOCK, &arrays),
        );
        let ((), row) = steps.await.map_err(|error| {
            self.is_ending = error.is_closed() || error.code() == Some(&SqlState::ADMIN_SHUTDOWN);
            words(error)
        })?;
        let now: i64 = row.try_get(0).map_err(words)?;
        let states: Vec<Vec<u8>> = row.try_get(1).map_err(words)?;
        if states.len() != ids.len() {
            return Err("its reply does not match the request".to_owned());
        }
        // An empty state is a row that was made only to be locked.
        let states = states
            .into_iter()
            .map(|state| (!state.is_empty()).then_some(state));
        Ok((now.try_into().unwrap_or(0), states.collect()))
    }

    async fn commit(&mut self, rows: &[Row]) -> Result<(), FailedCommit> {
        if rows.is_empty() {
            // Unlike a commit, this does not wait for the disk.
            return self
                .client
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
            self.client.execute_typed(UPDATE, &arrays),
            self.client.batch_execute("COMMIT"),
        );
        steps.await.map(drop).map_err(failed_commit)
    }

    async fn sweep(&mut self, most: u32) -> Result<u64, Failure> {
        let most = i64::from(most);
        (self
            .client
            .execute_typed(SWEEP, &[(&most, Type::INT8)])
            .await)
            .map_err(words)
    }
}
