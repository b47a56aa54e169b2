//! API keys that are looked up in a database, with a guard so that invented keys cannot flood it with queries.

use std::{
    collections::HashSet,
    env,
    net::SocketAddr,
    sync::{Arc, RwLock},
    time::Duration,
};

use axum::{
    Router,
    extract::{ConnectInfo, Request, State},
    http::StatusCode,
    middleware::{Next, from_fn_with_state},
    response::{Response, Result},
    routing::get,
};
use tokio::{net::TcpListener, sync::Semaphore};
use tower::BoxError;
use tower_weir::{
    Key, Limiter, Quota, RateLimitLayer,
    key::{self, ClientIp},
};

/// Stands for the app's table of keys and accounts.
const TABLE: [(&str, u64); 2] = [("ann-key", 1), ("bob-key", 2)];

async fn look_up(api_key: &str) -> Option<u64> {
    tokio::time::sleep(Duration::from_millis(20)).await;
    TABLE.iter().find(|row| row.0 == api_key).map(|row| row.1)
}

struct Guard {
    /// Only valid keys get in, so clients cannot grow it.
    known: RwLock<HashSet<String>>,
    failures: Limiter,
    look_ups: Semaphore,
}

async fn authenticate(
    State(guard): State<Arc<Guard>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let api_key = request
        .headers()
        .get("x-api-key")
        .and_then(|it| it.to_str().ok());
    let api_key = api_key.ok_or(StatusCode::UNAUTHORIZED)?.to_owned();
    let address = ClientIp::new().key_of(peer.ip());
    let mut turn = None;
    if !guard.known.read().unwrap().contains(&api_key) {
        // Unknown keys take turns, so that a flood cannot start its look-ups before its failures count.
        turn = Some(guard.look_ups.acquire().await);
        if guard.failures.check_n(&address, 0).remaining() == 0 {
            // This gives the 429, with its `Retry-After`.
            guard.failures.require(&address).await?;
        }
    }
    let Some(account) = look_up(&api_key).await else {
        guard.known.write().unwrap().remove(&api_key);
        drop(guard.failures.spend(&address, 1).await);
        return Err(StatusCode::UNAUTHORIZED.into());
    };
    if turn.take().is_some() {
        guard.known.write().unwrap().insert(api_key);
    }
    request.extensions_mut().insert(Key::from(account));
    Ok(next.run(request).await)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let guard = Arc::new(Guard {
        known: RwLock::new(TABLE.iter().map(|row| row.0.to_owned()).collect()),
        failures: Limiter::new(Quota::per_minute(10)),
        look_ups: Semaphore::new(8),
    });
    let app = Router::new()
        .route("/", get(|| async { "hello\n" }))
        .layer(RateLimitLayer::new(
            Quota::per_hour(240),
            key::extension::<Key>(),
        ))
        .layer(from_fn_with_state(guard, authenticate))
        .into_make_service_with_connect_info::<SocketAddr>();
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
