//! The limiter and its listeners, put together.

use std::{mem, num::NonZeroU32, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::time::{Instant, timeout, timeout_at};
use tower_layer::Layer;
use tower_weir::{Handle, RateLimitLayer};

use crate::{
    access_log::{AccessLog, Logged},
    admin::{self, Admin, Tallies},
    envoy::{Decider, Grpc, Json},
    error::BoxError,
    forward_auth::{Allow, ForwardAuth},
    jwt::{self, Verified, Verifier},
    proxy::{self, Forward, Proxy},
    server::{Client, Listener, Pages, Serve, Server},
    settings::{Address, EnvoyTable, ForwardAuthTable, Latest, Origin, Setup, Tuning},
};

const ADMIN_CONNECTIONS: NonZeroU32 = NonZeroU32::new(16).unwrap();

/// The time allowed for the last steps of shutdown, even after the grace period is over.
const CLOSING_TIME: Duration = Duration::from_millis(100);
const FLUSH_TIME: Duration = Duration::from_millis(500);
const LOG_TIME: Duration = Duration::from_secs(1);

pub(super) struct Sidecar {
    /// The setup that the sidecar started with.
    setup: Arc<Setup>,
    latest: Latest,
    handle: Handle,
    tallies: Tallies,
    verifier: jwt::Current,
    tuning: Tuning,
    /// Every listener but the admin listener, which keeps serving while these drain.
    servers: Vec<Server>,
    grpc: Option<Grpc>,
    admin: Option<(Admin, Server)>,
    log: Option<Arc<AccessLog>>,
}

impl Sidecar {
    pub(super) async fn start(setup: Setup) -> Result<Self, BoxError> {
        let setup = Arc::new(setup);
        mention_skipped(&setup);
        let latest = Arc::new(ArcSwap::new(setup.clone()));
        let metrics = setup
            .admin
            .as_ref()
            .map(|_| admin::install_metrics())
            .transpose()?;
        let log = (setup.access_log.as_ref())
            .map(|to| AccessLog::start(to, &latest))
            .transpose()?;
        let mut layer = setup.config.layer().await?;
        if let Some(origins) = setup.cors_origins.clone() {
            layer = proxy::explain_refusals(layer, origins);
        }
        if setup.tuning.websockets_in_flight {
            layer = layer.expose_receipt();
        }
        if log.is_some() {
            layer = layer.expose_report();
        }
        let tallies = Tallies::default();
        if setup.admin_token.is_some() {
            layer.handle().replace_rules(tallies.rules(&setup))?;
        }
        let mut sidecar = Self {
            tallies,
            tuning: within_file_limit(setup.tuning),
            setup: setup.clone(),
            latest,
            handle: layer.handle(),
            verifier: Arc::new(Verifier::new(&setup, None, false).await?.into()),
            servers: Vec::new(),
            grpc: None,
            admin: None,
            log,
        };
        if let Some((address, metrics)) = setup.admin.as_ref().zip(metrics) {
            sidecar.serve_admin(address, metrics)?;
        }
        if let Some(table) = &setup.envoy {
            sidecar.serve_envoy(table).await?;
        }
        if let Some(table) = &setup.forward_auth {
            sidecar.serve_forward_auth(table, layer.clone())?;
        }
        if let Some((address, upstream)) = &setup.proxy {
            sidecar.serve_proxy(address, upstream, layer)?;
        }
        Ok(sidecar)
    }

    fn serve_admin(
        &mut self,
        address: &Address,
        metrics: PrometheusHandle,
    ) -> Result<(), BoxError> {
        let listener = Listener::bind(address)?;
        tracing::info!(address = %listener.address, "serving /metrics and /healthz");
        let admin = Admin::new(
            metrics,
            self.handle.clone(),
            self.latest.clone(),
            self.tallies.clone(),
        );
        let tuning = Tuning {
            max_connections: ADMIN_CONNECTIONS,
            ..Tuning::default()
        };
        let service = Pages({
            let admin = admin.clone();
            move |request| admin.clone().respond(request)
        });
        let server = Server::start(listener, tuning, &self.latest, move |_| service.clone());
        self.admin = Some((admin, server));
        Ok(())
    }

    async fn serve_envoy(&mut self, table: &EnvoyTable) -> Result<(), BoxError> {
        let decider = Decider {
            handle: self.handle.clone(),
            latest: self.latest.clone(),
            tallies: self.tallies.clone(),
        };
        let grpc = Grpc::new(decider.clone()).await;
        self.grpc = Some(grpc.clone());
        self.serve_gateway(
            &table.listen,
            "serving Envoy's rate limit service",
            move |_| grpc.clone(),
        )?;
        (table.http.iter()).try_for_each(|address| {
            let json = Json(decider.clone());
            let json = Pages(move |request| json.clone().respond(request));
            self.serve_gateway(address, "serving /json and /healthcheck", move |_| {
                json.clone()
            })
        })
    }

    fn serve_forward_auth(
        &mut self,
        table: &ForwardAuthTable,
        layer: RateLimitLayer,
    ) -> Result<(), BoxError> {
        let (gateway, latest, log) = (table.gateway, self.latest.clone(), self.log.clone());
        let verifier = self.verifier.clone();
        self.serve_gateway(&table.listen, "serving forward auth", move |_| {
            ForwardAuth {
                limiter: Logged {
                    inner: Verified {
                        inner: layer.layer(Allow),
                        verifier: verifier.clone(),
                    },
                    log: log.clone(),
                },
                gateway,
                latest: latest.clone(),
            }
        })
    }

    fn serve_gateway<S: Serve>(
        &mut self,
        address: &Address,
        what: &str,
        make: impl Fn(Client) -> S + Send + Sync + 'static,
    ) -> Result<(), BoxError> {
        let listener = Listener::bind(address)?;
        tracing::info!(address = %listener.address, "{what}");
        let tuning = Tuning {
            proxy_protocol: false,
            ..self.tuning
        };
        self.servers
            .push(Server::start(listener, tuning, &self.latest, make));
        Ok(())
    }

    fn serve_proxy(
        &mut self,
        address: &Address,
        upstream: &Origin,
        layer: RateLimitLayer,
    ) -> Result<(), BoxError> {
        let (proxy, log) = (Proxy::new(upstream, &self.latest)?, self.log.clone());
        let (listener, verifier) = (Listener::bind(address)?, self.verifier.clone());
        tracing::info!(address = %listener.address, %upstream, "listening");
        self.servers.push(Server::start(
            listener,
            self.tuning,
            &self.latest,
            move |client| Logged {
                inner: Verified {
                    inner: layer.layer(Forward::new(proxy.clone(), client)),
                    verifier: verifier.clone(),
                },
                log: log.clone(),
            },
        ));
        Ok(())
    }

    /// Refuses a `setup` that lifts limits in a way that suggests that its file was only half written.
    pub(super) fn whole(&self, setup: Setup) -> Result<Setup, BoxError> {
        if setup.may_be_cut_short(&self.latest.load()) {
            return Err("a file has lost all of its limits, and may be half written; send SIGHUP if that is meant".into());
        }
        Ok(setup)
    }

    pub(super) async fn reload(&self, setup: Setup) -> Result<(), BoxError> {
        if self.setup.envoy.is_some() && setup.envoy.is_none() {
            return Err("removing [envoy] needs a restart".into());
        }
        if self.setup.forward_auth.is_some() {
            ForwardAuthTable::check_rules(&setup.config)?;
        }
        let verifier = Verifier::new(&setup, self.verifier.load_full(), true).await?;
        self.handle.replace_rules(self.tallies.rules(&setup))?;
        self.tallies.keep_only(&setup);
        self.verifier.store(verifier);
        if setup.config.rules().next().is_none() && setup.envoy.is_none() {
            tracing::warn!("the file now has no rules, so every request passes");
        }
        mention_skipped(&setup);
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

    fn connections(&self) -> usize {
        self.servers.iter().map(Server::connections).sum()
    }

    /// Finishes the requests in flight and sends their corrections to the store. It gives up when the
    /// grace period is over or `impatience` completes.
    pub(super) async fn stop(mut self, impatience: impl Future<Output = ()>) {
        tracing::info!(connections = self.connections(), "draining");
        self.admin
            .iter()
            .for_each(|(admin, _)| admin.set_draining());
        if let Some(grpc) = self.grpc.take() {
            grpc.stop_serving().await;
        }
        tokio::select! {
            () = self.finish(Instant::now() + self.setup.tuning.grace_period) => {}
            () = impatience => tracing::warn!("stopping without draining"),
        }
        if let Some((_, mut server)) = self.admin.take() {
            let _ = timeout(CLOSING_TIME, server.drain()).await;
        }
        tracing::info!("stopped");
        self.log.iter().for_each(|log| log.flush(LOG_TIME));
    }

    async fn finish(&mut self, end: Instant) {
        let drained = join_all(self.servers.iter_mut().map(Server::drain));
        if timeout_at(end, drained).await.is_err() {
            let connections = self.connections();
            tracing::warn!(
                connections,
                "the grace period is over; closing what is left"
            );
            // A request that is cut off still has its cost to settle.
            let _ = timeout(
                CLOSING_TIME,
                join_all(self.servers.iter().map(Server::cut_off)),
            )
            .await;
        }
        let flushed = async {
            let mut has_warned = false;
            while let Err(error) = self.handle.flush().await {
                if !mem::replace(&mut has_warned, true) {
                    tracing::warn!(%error, "cannot send the last corrections; trying again");
                }
            }
        };
        if timeout_at(end.max(Instant::now() + FLUSH_TIME), flushed)
            .await
            .is_err()
        {
            tracing::warn!(
                "the store is not answering, so the corrections that wait for it are lost"
            );
        }
    }
}

fn mention_skipped(setup: &Setup) {
    if let Some(warning) = setup.domains.skipped() {
        tracing::warn!("{warning}");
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
