//! The limiter and its listeners, put together.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tower_layer::Layer;
use tower_weir::Handle;

use crate::{
    access_log::{AccessLog, Logged},
    admin::{self, Admin},
    error::BoxError,
    proxy::{Forward, Proxy},
    server::{Listener, Server},
    settings::{Latest, Setup, Tuning},
};

const ADMIN_CONNECTIONS: NonZeroU32 = NonZeroU32::new(16).unwrap();

/// Time for the last refunds to reach the store, and the last lines the access log.
const REFUND_TIME: Duration = Duration::from_millis(100);
const LOG_TIME: Duration = Duration::from_secs(1);

pub(super) struct Sidecar {
    /// What it started with.
    setup: Arc<Setup>,
    latest: Latest,
    handle: Handle,
    server: Server,
    admin: Option<(Admin, Server)>,
    log: Option<Arc<AccessLog>>,
}

impl Sidecar {
    pub(super) async fn start(setup: Setup) -> Result<Self, BoxError> {
        let setup = Arc::new(setup);
        let latest = Arc::new(ArcSwap::new(setup.clone()));
        let metrics = setup
            .admin
            .as_ref()
            .map(|_| admin::install_metrics())
            .transpose()?;
        let log = (setup.access_log.as_ref())
            .map(|to| AccessLog::start(to, &latest))
            .transpose()?;
        let proxy = Proxy::new(&latest)?;
        let mut layer = proxy.explain_refusals(setup.config.layer().await?);
        if setup.tuning.websockets_in_flight {
            layer = layer.expose_receipt();
        }
        if log.is_some() {
            layer = layer.expose_report();
        }
        let handle = layer.handle();

        let mut admin = None;
        if let Some((address, metrics)) = setup.admin.as_ref().zip(metrics) {
            let listener = Listener::bind(address)?;
            tracing::info!(address = %listener.address, "serving /metrics and /healthz");
            let pages = Admin::new(metrics, handle.clone(), latest.clone());
            let tuning = Tuning {
                max_connections: ADMIN_CONNECTIONS,
                ..Tuning::default()
            };
            admin = Some((
                pages.clone(),
                Server::start(listener, tuning, &latest, move |_| pages.clone()),
            ));
        }
        let tuning = within_file_limit(setup.tuning);
        let listener = Listener::bind(&setup.listen)?;
        tracing::info!(address = %listener.address, upstream = %setup.upstream, "listening");
        let server = Server::start(listener, tuning, &latest, {
            let log = log.clone();
            move |client| Logged {
                inner: layer.layer(Forward::new(proxy.clone(), client)),
                log: log.clone(),
            }
        });
        Ok(Self {
            setup,
            latest,
            handle,
            server,
            admin,
            log,
        })
    }

    pub(super) fn reload(&self, setup: Setup) -> Result<(), BoxError> {
        self.handle.replace_rules(setup.config.rules())?;
        if setup.config.rules().next().is_none() {
            tracing::warn!("the file now has no rules, so every request passes");
        }
        let settings = setup.needs_restart(&self.setup).join(", ");
        if !settings.is_empty() {
            tracing::warn!(
                settings,
                "these changes need a restart, and are not applied"
            );
        }
        self.latest.store(Arc::new(setup));
        Ok(())
    }

    pub(super) fn reopen_log(&self) {
        self.log.iter().for_each(|log| log.reopen());
    }

    /// Finishes the requests under way, until the grace period is over or `impatience` ends.
    pub(super) async fn stop(mut self, impatience: impl Future<Output = ()>) {
        tracing::info!(connections = self.server.connections(), "draining");
        self.admin
            .iter()
            .for_each(|(pages, _)| pages.set_draining());
        tokio::select! {
            () = self.server.drain() => tracing::info!("stopped"),
            () = tokio::time::sleep(self.setup.tuning.grace_period) => {
                let connections = self.server.connections();
                tracing::warn!(connections, "the grace period is over; closing what is left");
            }
            () = impatience => tracing::warn!("stopped without draining"),
        }
        // Dropping the last of the layer sends leased tokens back to Redis.
        if let Some((_, mut server)) = self.admin.take() {
            let _ = tokio::time::timeout(REFUND_TIME, server.drain()).await;
        }
        drop(self.handle);
        tokio::time::sleep(REFUND_TIME).await;
        self.log.iter().for_each(|log| log.flush(LOG_TIME));
    }
}

/// Raises the limit on open files, and lowers the cap on connections so that each client leaves a
/// descriptor for its upstream connection.
fn within_file_limit(tuning: Tuning) -> Tuning {
    const OTHER_FILES: u64 = 40;
    let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
    let room = u32::try_from(files.saturating_sub(OTHER_FILES) / 2).unwrap_or(u32::MAX);
    let max_connections = tuning
        .max_connections
        .min(NonZeroU32::new(room).unwrap_or(NonZeroU32::MIN));
    if max_connections < tuning.max_connections {
        tracing::info!(
            files,
            max_connections,
            "the limit on open files lowers max_connections"
        );
    }
    Tuning {
        max_connections,
        ..tuning
    }
}
