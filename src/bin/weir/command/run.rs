//! `weir run`: start, reload, drain.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use tower_layer::Layer;
use tower_weir::Handle;

use super::signals::{Order, Signals};
use crate::{
    admin::Admin,
    cli::RunArgs,
    error::BoxError,
    proxy::{Forward, Proxy},
    server::{Connections, accept, bind},
    settings::{Setup, Tuning},
};

const ADMIN_CONNECTIONS: NonZeroU32 = NonZeroU32::new(16).unwrap();

/// Time for the last refunds to reach the store.
const REFUND_TIME: Duration = Duration::from_millis(100);

pub(crate) async fn run(args: &RunArgs) -> Result<(), BoxError> {
    let mut signals = Signals::listen()?;
    let setup = args.setup()?;
    let admin = setup.admin.map(|_| Admin::install()).transpose()?;
    let (layer, proxy) = (setup.config.layer().await?, Proxy::new(&setup)?);
    let mut layer = proxy.explain_refusals(layer);
    if setup.tuning.websockets_in_flight {
        layer = layer.expose_receipt();
    }
    let handle = layer.handle();

    if let Some((address, admin)) = setup.admin.zip(admin.clone()) {
        let listener = bind(address.0)?;
        tracing::info!(address = %listener.local_addr()?, "serving /metrics and /healthz");
        let connections = Connections::new(Tuning {
            max_connections: ADMIN_CONNECTIONS,
            ..Tuning::default()
        });
        tokio::spawn(accept(listener, connections, move |_| admin.clone()));
    }
    let connections = Connections::new(within_file_limit(setup.tuning));
    let listener = bind(setup.listen.0)?;
    tracing::info!(address = %listener.local_addr()?, upstream = %setup.upstream, "listening");
    let accepting = tokio::spawn(accept(listener, connections.clone(), {
        let proxy = proxy.clone();
        move |activity| layer.layer(Forward::new(proxy.clone(), activity.clone()))
    }));

    while signals.next().await == Order::Reload {
        let result = reload(args, &setup, &handle, &proxy);
        metrics::counter!("weir_reloads_total", "outcome" => if result.is_ok() { "ok" } else { "failed" }).increment(1);
        match result {
            Ok(()) => tracing::info!("reloaded"),
            Err(error) => tracing::error!(%error, "reload failed; the old rules stay in force"),
        }
    }

    tracing::info!(connections = connections.count(), "draining");
    admin.inspect(Admin::set_draining);
    accepting.abort();
    let _ = accepting.await;
    tokio::select! {
        () = connections.drain() => tracing::info!("stopped"),
        () = tokio::time::sleep(setup.tuning.grace_period) => {
            tracing::warn!(connections = connections.count(), "the grace period is over; closing what is left");
        }
        () = async { while signals.next().await != Order::Stop {} } => tracing::warn!("stopped without draining"),
    }
    // Dropping the last of the layer sends leased tokens back to Redis.
    drop(handle);
    tokio::time::sleep(REFUND_TIME).await;
    Ok(())
}

fn reload(args: &RunArgs, running: &Setup, handle: &Handle, proxy: &Proxy) -> Result<(), BoxError> {
    let setup = args.setup()?;
    handle.replace_rules(setup.config.rules())?;
    proxy
        .rewriter
        .client_ip
        .store(Arc::new(setup.config.client_ip().clone()));
    if setup.config.rules().next().is_none() {
        tracing::warn!("the file now has no rules, so every request passes");
    }
    let settings = setup.needs_restart(running).join(", ");
    if !settings.is_empty() {
        tracing::warn!(
            settings,
            "these changes need a restart, and are not applied"
        );
    }
    Ok(())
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
