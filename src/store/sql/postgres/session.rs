//! One connection, on which a statement that takes too long is cancelled.

use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_postgres::{Client, Config, Error, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::sql::database::PATIENCE;

/// How many cancellations to send. Postgres ignores one that arrives between two statements, so it
/// is repeated.
const CANCELLATIONS: usize = 3;

pub(super) struct Session {
    pub(super) client: Client,
    /// The task that drives the connection. Its error also reaches the client's next call.
    connection: JoinHandle<Result<(), Error>>,
    tls: Option<MakeRustlsConnect>,
}

/// Aborts the connection's task, which would otherwise keep waiting for answers from a frozen server.
impl Drop for Session {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

impl Session {
    pub(super) async fn open(
        config: &Config,
        tls: Option<MakeRustlsConnect>,
    ) -> Result<Self, Error> {
        let (client, connection) = match tls.clone() {
            Some(tls) => (config.connect(tls).await).map(|(client, it)| (client, tokio::spawn(it))),
            None => (config.connect(NoTls).await).map(|(client, it)| (client, tokio::spawn(it))),
        }?;
        Ok(Self {
            client,
            connection,
            tls,
        })
    }

    /// Runs `statements`, and cancels them if they outlast [`PATIENCE`], even if this future is dropped.
    ///
    /// A commit that waits for a synchronous standby has no timeout, and does not notice that its
    /// client has gone. Unless cancelled, it would keep its locks and one of the server's
    /// connections until the standby is back.
    pub(super) async fn watch<T>(&self, statements: impl Future<Output = T>) -> T {
        let (token, tls) = (self.client.cancel_token(), self.tls.clone());
        let watchdog = tokio::spawn(async move {
            for _ in 0..CANCELLATIONS {
                sleep(PATIENCE).await;
                let cancel = async {
                    match tls.clone() {
                        Some(tls) => token.cancel_query(tls).await,
                        None => token.cancel_query(NoTls).await,
                    }
                };
                drop(timeout(PATIENCE, cancel).await);
            }
        });
        let result = statements.await;
        watchdog.abort();
        result
    }
}
