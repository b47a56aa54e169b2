//! Compares an adaptive cap with no limiter, on a simulated backend that gets three times the load it can serve.

mod simulation;

use std::time::Duration;

use simulation::{Scenario, Slowdown};

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    println!(
        "| Capacity halves by | Limiter | Goodput | Critical served | Admitted p99 over unloaded |\n|---|---|---|---|---|"
    );
    for (slowdown, cause) in [
        (Slowdown::FewerWorkers, "losing workers"),
        (Slowdown::SlowerWork, "slower work"),
    ] {
        for (limited, limiter) in [(true, "adaptive"), (false, "none")] {
            let report = Scenario {
                workers: 20,
                slowdown,
                phase: Duration::from_secs(60),
                seed: 1,
            }
            .run(limited)
            .await;
            let (goodput, critical) = (100.0 * report.goodput, 100.0 * report.critical_success);
            println!(
                "| {cause} | {limiter} | {goodput:.1}% | {critical:.1}% | {:.1}x |",
                report.p99_over_unloaded
            );
        }
    }
}
