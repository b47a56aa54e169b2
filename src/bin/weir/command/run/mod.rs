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
use crate::{cli::RunArgs, error::BoxError};

pub(crate) async fn run(args: &RunArgs) -> Result<(), BoxError> {
    let mut signals = Signals::listen()?;
    // It starts before the file is read, so that no change falls between the two.
    let mut watch = Watch::new(args.config.iter().filter(|_| args.watch).cloned().collect());
    let sidecar = Sidecar::start(args.setup()?).await?;
    loop {
        let setup = tokio::select! {
            order = signals.next() => match order {
                Order::Stop => break,
                Order::Reload => {
                    sidecar.reopen_log();
                    args.setup()
                }
            },
            setup = watch.next(|| args.setup()) => setup.and_then(|setup| {
                let has_rules = setup.config.rules().next().is_some();
                let why = "the file has no rules, and may be half written; send SIGHUP if that is meant";
                Ok(has_rules.then_some(setup).ok_or(why)?)
            }),
        };
        let result = setup.and_then(|setup| sidecar.reload(setup));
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
