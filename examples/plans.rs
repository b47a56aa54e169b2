//! A paid API, with a monthly quota that survives a restart in SQLite, and a usage page.
//!
//! Each request's plan comes from the account that an outer layer looks up. To keep all plans in memory instead,
//! see `plans_table.rs`.

mod common;

use std::{
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use axum::{
    Extension, Json, Router,
    extract::{Request, State},
    middleware::{Next, from_fn},
    response::Response,
    routing::get,
};
use http::{StatusCode, header::AUTHORIZATION};
use tokio::{net::TcpListener, sync::oneshot};
use tower::BoxError;
use tower_weir::{Handle, Quota, RateLimitLayer, Rule, SqlStore, Tier, Usage};

#[derive(Clone)]
struct Account {
    id: u64,
    plan: Tier,
}

/// Stands for a query to the app's own database.
async fn find_account(token: &[u8]) -> Option<Account> {
    tokio::task::yield_now().await;
    let (id, per_month) = match token {
        b"Bearer free" => (1, 3),
        b"Bearer pro" => (2, 10_000),
        _ => return None,
    };
    let signed_up = SystemTime::UNIX_EPOCH + Duration::from_secs(1_769_853_600);
    let quotas = [
        Quota::per_month(per_month).resets_at(signed_up),
        Quota::per_second(10),
    ];
    let plan = Tier::new(quotas).ok()?;
    Some(Account { id, plan })
}

/// A rule's closures cannot be async, so this layer looks the account up first and puts it in the request.
/// Nothing here limits the look-ups of invented tokens; `api_keys.rs` shows how to.
async fn authenticate(mut request: Request, next: Next) -> Result<Response, StatusCode> {
    let token = request.headers().get(AUTHORIZATION).cloned();
    let account = find_account(token.ok_or(StatusCode::UNAUTHORIZED)?.as_bytes()).await;
    (request.extensions_mut()).insert(account.ok_or(StatusCode::UNAUTHORIZED)?);
    Ok(next.run(request).await)
}

async fn usage(
    State(limits): State<Handle>,
    Extension(account): Extension<Account>,
) -> Result<Json<Vec<Usage>>, StatusCode> {
    let usage = limits.usage_under("api", account.id, &account.plan).await;
    usage.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

/// Serves until `client` has finished, and then shuts down gracefully.
async fn serve(
    database: &str,
    client: impl AsyncFnOnce(SocketAddr) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let rule = Rule::new("api", Quota::per_month(0), |req| {
        Some(req.extensions.get::<Account>()?.id.into())
    })
    .tier(|req| Some(req.extensions.get::<Account>()?.plan.clone()));
    let limit =
        RateLimitLayer::from_rules([rule])?.store("plans", SqlStore::connect(database).await?);
    let limits = limit.handle();
    let app = Router::new()
        .route("/usage", get(usage).with_state(limits.clone()))
        .route("/data", get(|| async { "data\n" }).layer(limit))
        .layer(from_fn(authenticate));

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel::<()>());
    let server = axum::serve(listener, app).with_graceful_shutdown(async { _ = stopped.await });
    let server = tokio::spawn(server.into_future());
    client(address).await?;
    drop(stop);
    server.await??;
    // Refunds and late costs are sent in the background, so wait for the last of them.
    Ok(limits.flush().await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let database = format!("sqlite://{}", folder.path().join("counts.db").display());
    let (free, pro) = (
        [("authorization", "Bearer free")],
        [("authorization", "Bearer pro")],
    );

    serve(&database, async |server| {
        common::show(server, 2, "GET /data", &free).await
    })
    .await?;
    println!("The server restarts.");
    serve(&database, async |server| {
        common::show(server, 2, "GET /data", &free).await?;
        common::show(server, 4, "GET /data", &pro).await?;
        let usage = common::send(server, "GET /usage", &free).await?;
        println!("{}", common::text(usage).await?);
        Ok(())
    })
    .await
}
