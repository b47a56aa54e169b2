//! `weir run`: start, reload, drain.

mod sidecar;
mod signals;
mod watch;
mod writers;

use self::{
    sidecar::Sidecar,
    signals::{Order, Signals},
    watch::Watch,
};
use crate::{cli::RunArgs, error::BoxError, settings::Setup};

pub(crate) async fn run(args: &RunArgs) -> Result<(), BoxError> {
    let mut signals = Signals::listen()?;
    // The watch starts before the file is read, so that a change between the two is not missed.
    let mut watch = Watch::new(args.config.clone().filter(|_| args.watch));
    let sidecar = Sidecar::start(args.setup()?).await?;
    loop {
        let setup = tokio::select! {
            order = signals.next() => match order {
                Order::Stop => break,
                Order::Reload => {
                    sidecar.reopen_log();
                    read(args).await
                }
            },
            setup = watch.next(async || read(args).await) => setup.and_then(|setup| sidecar.whole(setup)),
        };
        let result = async { sidecar.reload(setup?).await }.await;
        let outcome = if result.is_ok() { "ok" } else { "failed" };
        metrics::counter!("weir_reloads_total", "outcome" => outcome).increment(1);
        match result {
            Ok(()) => tracing::info!("reloaded"),
            Err(error) => tracing::error!(%error, "reload failed; the old rules stay in force"),
        }
    }
    sidecar
        .stop(async { while signals.next().await != Order::Stop {} })
        .await;
    Ok(())
}

/// Reads the configuration on a blocking thread. A large file takes longer to read than Envoy waits for
/// an answer, and on one core the calling thread also serves requests.
async fn read(args: &RunArgs) -> Result<Setup, BoxError> {
    let args = args.clone();
    tokio::task::spawn_blocking(move || args.setup()).await?
}
