//! Traffic at a real axum server, whose routes reject, delay, shed, and share a limit fairly.
//!
//! `-- --serve` stays up and prints curl lines to try. `-- --svg FILE` also draws the three responses,
//! and `-- --fair-svg FILE` the tenants.

#[path = "../common/mod.rs"]
mod common;
mod picture;
mod tenants;

use std::{net::SocketAddr, time::Duration};

use axum::{Router, routing::get};
use futures_util::future::{try_join, try_join_all};
use tokio::time::{Instant, sleep_until};
use tower::BoxError;
use tower_weir::{Overload, Priority, Quota, RateLimitLayer, Rule, key};

const ROUTES: [(&str, &str); 3] = [
    ("reject", "2 a second, burst 4: the rest get 429"),
    ("delay", "5 a second, evenly spaced: wait up to 1 s"),
    ("shed", "2 a second, burst 6: half is kept for critical"),
];

fn app() -> Result<Router, BoxError> {
    let reject = RateLimitLayer::new(Quota::per_second(2).burst(4), key::client_ip());
    let delay = RateLimitLayer::new(Quota::per_second(5).leaky_bucket(10), key::client_ip())
        .overload(Overload::delay(Duration::from_secs(1)));
    // A real app would rank requests by something that the client cannot choose.
    let shed = RateLimitLayer::new(Quota::per_second(2).burst(6), key::global())
        .overload(Overload::shed())
        .priority(|req| {
            if req.uri.query() == Some("critical") {
                Priority::Critical
            } else {
                Priority::Low
            }
        });

    let shared = Rule::new("shared", Quota::per_second(10), key::global());
    let unfair = RateLimitLayer::from_rules([shared.clone()])?;
    let fair = RateLimitLayer::from_rules([shared.fair_by(key::query("tenant")?)])?;

    let hello = || get(|| async { "hello\n" });
    Ok(Router::new()
        .route("/reject", hello().layer(reject))
        .route("/delay", hello().layer(delay))
        .route("/shed", hello().layer(shed))
        .route("/fair", hello().layer(fair))
        .route("/unfair", hello().layer(unfair)))
}

/// What one request got.
struct Exchange {
    label: &'static str,
    sent: Duration,
    answered: Duration,
    status: u16,
    note: String,
}

/// Ten requests, 15 ms apart.
async fn burst(server: SocketAddr, route: &str) -> Result<Vec<Exchange>, BoxError> {
    let start = Instant::now();
    let exchange = async |index: u32| {
        let label = match route {
            "shed" if index >= 5 && index % 2 == 1 => "critical",
            "shed" => "low",
            _ => "",
        };
        sleep_until(start + Duration::from_millis(15) * index).await;
        let sent = start.elapsed();
        let response = common::send(server, &format!("GET /{route}?{label}"), &[]).await?;
        let header = |name| {
            Some(format!(
                "{name}: {}",
                response.headers().get(name)?.to_str().ok()?
            ))
        };
        let note = header("retry-after")
            .or(header("x-ratelimit-remaining"))
            .unwrap_or_default();
        Ok(Exchange {
            label,
            sent,
            answered: start.elapsed(),
            status: response.status().as_u16(),
            note,
        })
    };
    try_join_all((0..10).map(exchange)).await
}

fn print(exchanges: &[Exchange]) {
    println!("    sent  answered  status");
    for Exchange {
        label,
        sent,
        answered,
        status,
        note,
    } in exchanges
    {
        let (sent, answered) = (sent.as_millis() as usize, answered.as_millis() as usize);
        let mark = if *status == 200 { 'o' } else { 'x' };
        let line = format!(
            "{}{}{mark}",
            " ".repeat(sent / 40),
            "-".repeat(answered / 40 - sent / 40)
        );
        println!("  {sent:>3} ms  {answered:>5} ms  {status} {label:<8} |{line:<28}| {note}");
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if !matches!(
        arguments[..],
        [] | ["--serve"] | ["--svg" | "--fair-svg", _]
    ) {
        return Err("use no arguments, --serve, --svg FILE or --fair-svg FILE".into());
    }

    let server = common::serve(app()?).await?;
    let mut runs = Vec::new();
    for (route, rule) in ROUTES {
        println!("\n/{route}: {rule}");
        let exchanges = burst(server, route).await?;
        print(&exchanges);
        runs.push((route, rule, exchanges));
    }

    println!("\n/fair: 10 a second, shared by a noisy and a quiet tenant");
    let (fair, unfair) =
        try_join(tenants::run(server, "fair"), tenants::run(server, "unfair")).await?;
    tenants::print(&fair);
    println!("/unfair: the same limit without fair_by");
    tenants::print(&unfair);

    match arguments[..] {
        ["--fair-svg", file] => std::fs::write(file, picture::draw_tenants(&unfair, &fair))?,
        ["--svg", file] => std::fs::write(file, picture::draw(&runs))?,
        ["--serve"] => {
            println!("\nServing until Ctrl-C. Try:\n  curl -i http://{server}/reject");
            for target in [
                "reject?[1-8]",
                "delay?[1-8]",
                "shed?{low,low,low,low,critical,critical}",
                "fair?tenant={noisy,quiet}&[1-12]",
            ] {
                println!(
                    "  curl -s -o /dev/null -w '%{{http_code}} after %{{time_total}}s\\n' 'http://{server}/{target}'"
                );
            }
            tokio::signal::ctrl_c().await?;
        }
        _ => {}
    }
    Ok(())
}
