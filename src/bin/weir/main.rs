//! `weir`: tower-weir's rate limiter as a reverse proxy in front of any HTTP service.

mod activity;
mod admin;
mod body;
mod cli;
mod connection;
mod forward;
mod hop;
mod listener;
mod pool;
mod rewrite;
mod run;
mod settings;
mod signals;
mod socket;
mod upstream;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
    sync::{Mutex, MutexGuard, PoisonError},
};

use clap::Parser;
use tokio::runtime;
use tracing_subscriber::EnvFilter;

use self::{
    cli::{Cli, Command, LogFormat},
    settings::Setup,
};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// One connection's panic must not take the others with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn main() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<(), BoxError> {
    match command {
        Command::Check { file } => Ok(writeln!(io::stdout(), "{}", Setup::check(&file)?)?),
        Command::Run(args) => {
            start_logging(args.log_format);
            // On one core, a scheduler that never hands tasks between threads is faster.
            let mut builder = match std::thread::available_parallelism().map(usize::from) {
                Ok(1) => runtime::Builder::new_current_thread(),
                _ => runtime::Builder::new_multi_thread(),
            };
            let runtime = builder.enable_all().build()?;
            let result = runtime.block_on(run::run(&args));
            // Dropping the runtime would wait for any name lookup that is stuck.
            runtime.shutdown_background();
            result
        }
    }
}

fn start_logging(format: LogFormat) {
    // The Redis client logs each attempt to reach a Cluster node. The store logs an outage once.
    let filter = EnvFilter::builder().parse_lossy(format!(
        "info,redis=off,{}",
        std::env::var(EnvFilter::DEFAULT_ENV).unwrap_or_default()
    ));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}
