//! `weir`: tower-weir's rate limiter as a reverse proxy, or as a service that a gateway asks.

// Each module builds on those above it.
mod error;
mod stream;
mod sync;
mod tokens;
mod view;

mod http2;
mod tally;
mod yaml;

mod body;
mod descriptors;

mod settings;

mod server;
mod upstream;

mod access_log;
mod admin;
mod envoy;
mod forward_auth;
mod jwt;
mod proxy;
mod replay;

mod cli;
mod command;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};
use tokio::runtime;
use tracing_subscriber::EnvFilter;

use self::{
    admin::Action,
    cli::{Cli, Command, TextOrJson},
    error::BoxError,
};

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
        Command::Check { file } => command::check(&file),
        Command::Replay(args) => command::replay(&args),
        Command::Usage(args) => block_on(command::ask(Action::Usage, &args, None)),
        Command::Reset(args) => block_on(command::ask(Action::Reset, &args, None)),
        Command::Block { client, time } => {
            block_on(command::ask(Action::Block, &client, Some(&time)))
        }
        Command::Top(args) => block_on(command::top(&args)),
        Command::Health(args) => block_on(command::health(&args)),
        Command::Completions { shell } => {
            // Write to a buffer first, because `generate` panics if standard output is a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "weir", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Run(args) => {
            start_logging(args.log_format);
            block_on(command::run(&args))
        }
    }
}

fn block_on(command: impl Future<Output = Result<(), BoxError>>) -> Result<(), BoxError> {
    // On one core, a scheduler that never hands tasks between threads is faster.
    let mut builder = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    // Poll for I/O events less often than by default, because each poll interrupts a run of tasks that
    // are batching their writes.
    builder.event_interval(256);
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(command);
    // Dropping the runtime would wait for any name lookup that is stuck.
    runtime.shutdown_background();
    result
}

fn start_logging(format: TextOrJson) {
    let filter = EnvFilter::builder().parse_lossy(format!(
        "info,{}",
        std::env::var(EnvFilter::DEFAULT_ENV).unwrap_or_default()
    ));
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    match format {
        TextOrJson::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
        TextOrJson::Json => logs.json().flatten_event(true).init(),
    }
}
