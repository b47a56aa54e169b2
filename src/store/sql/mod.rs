//! The store in an SQL database.

mod database;
#[cfg(feature = "postgres-no-provider")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;
mod url;
mod worker;

use std::{fmt, sync::Arc, time::Duration};

use self::{url::Location, worker::Queue};
use super::{Answer, Charge, Store, StoreId, failure::Outbox};
use crate::Error;

/// Counters in SQLite or Postgres: counts that survive a restart, as a monthly quota must.
///
/// SQLite is built in, and suits one server. Postgres holds one limit across many servers, on the
/// database's clock. The store creates its own tables, stores digests of keys and never the keys
/// themselves, and deletes expired rows by itself.
///
/// Concurrent requests share transactions, and each is committed before it is answered. While the
/// database is down, the layer's [failure policy](crate::OnFailure) applies. Clones share the
/// connection, which is served by a thread of its own and reconnects by itself.
///
/// ```no_run
/// use tower_weir::{Quota, RateLimitLayer, SqlStore, key};
///
/// # async fn run() -> Result<(), tower_weir::Error> {
/// let layer = RateLimitLayer::new(Quota::per_day(10_000).fixed_window(), key::bearer_token())
///     .store("api", SqlStore::connect("sqlite://counts.db").await?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SqlStore {
    queue: Queue,
    /// The database, without credentials.
    name: Arc<str>,
    outbox: Arc<Outbox>,
}

impl SqlStore {
    /// Opens `sqlite://PATH`, with the `sqlite` feature, or connects to
    /// `postgres://USER:PASSWORD@HOST:PORT/DATABASE`, with the `postgres` feature.
    ///
    /// A SQLite file is created if it is missing. A Postgres URL takes `psql`'s usual options, and
    /// `psql`'s environment variables, such as `PGPASSWORD`, supply any that the URL leaves out.
    /// Use `sslmode=verify-full` to check the server's certificate.
    ///
    /// # Errors
    ///
    /// If the URL is bad or the database cannot be used. A file that is not this crate's, or tables
    /// from a later release, are refused and left as they are. [`Error::is_outage`] tells whether to
    /// try again. No error shows a password.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        let store = Self::connect_lazily(url)?;
        match store.queue.send(&[]).await {
            Ok(_) => Ok(store),
            Err(error) => Err(error.into_error("")),
        }
    }

    /// Connects at the first request, so the app can start while the database is down. Until it is up,
    /// the [failure policy](crate::OnFailure) applies.
    ///
    /// # Errors
    ///
    /// If the URL is bad, or the store's thread cannot be started.
    pub fn connect_lazily(url: impl AsRef<str>) -> Result<Self, Error> {
        let location = Location::parse(url.as_ref())?;
        let name: Arc<str> = location.to_string().into();
        let queue = match location {
            #[cfg(feature = "sqlite")]
            Location::Sqlite(path) => Queue::start::<sqlite::Sqlite>(path, name.clone()),
            #[cfg(feature = "postgres-no-provider")]
            Location::Postgres(server) => {
                postgres::warn_of_unread_variables();
                Queue::start::<postgres::Postgres>(*server, name.clone())
            }
        }?;
        let outbox = Arc::new(Outbox::hearing_late_answers());
        Ok(Self {
            queue,
            name,
            outbox,
        })
    }

    /// Checks a URL without connecting, and describes the database that it names.
    #[cfg(feature = "config")]
    pub(crate) fn describe(url: &str) -> Result<String, Error> {
        Location::parse(url).map(|location| location.to_string())
    }
}

impl Store for SqlStore {
    fn apply(&self, charges: &[Charge]) -> Answer {
        Answer::later(self.queue.send(charges))
    }

    /// The deadline is long because a request may queue behind thousands of others. If the database
    /// stops answering, all the queued requests fail much sooner than this.
    fn deadline(&self) -> Duration {
        Duration::from_secs(10)
    }

    fn __weir_id(&self) -> Option<StoreId> {
        Some(StoreId::at(&self.name))
    }

    fn __weir_outbox(&self) -> Option<Arc<Outbox>> {
        Some(self.outbox.clone())
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SqlStore").field(&self.name).finish()
    }
}
