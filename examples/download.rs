//! Downloads that are paced in bytes a second for each client, whatever the size of their chunks.

use std::{convert::Infallible, env, iter, net::SocketAddr, time::Duration};

use axum::{
    Router,
    body::{Body, Bytes},
    extract::{ConnectInfo, State},
    routing::get,
};
use futures_util::{Stream, StreamExt, stream};
use tokio::{net::TcpListener, time::sleep};
use tower::BoxError;
use tower_weir::{Key, Limiter, Quota, key::ClientIp};

const BURST: u32 = 64_000;

fn paced(chunks: impl Stream<Item = Bytes> + Send + 'static, pace: Limiter, client: Key) -> Body {
    let pieces = chunks.flat_map(|mut chunk| {
        stream::iter(iter::from_fn(move || {
            // Half of the burst, so that the other half makes up for a timer that is late.
            (!chunk.is_empty()).then(|| chunk.split_to(chunk.len().min(BURST as usize / 2)))
        }))
    });
    Body::from_stream(pieces.then(move |piece| {
        let (pace, client) = (pace.clone(), client.clone());
        async move {
            let (bytes, max_wait) = (piece.len() as u64, Duration::from_secs(10));
            // It refuses if the client has so many downloads that the wait would be longer.
            while !pace.acquire(&client, bytes, max_wait).await.is_allowed() {
                sleep(Duration::from_secs(1)).await;
            }
            Ok::<_, Infallible>(piece)
        }
    }))
}

async fn download(State(pace): State<Limiter>, ConnectInfo(peer): ConnectInfo<SocketAddr>) -> Body {
    // Stands for a file: one chunk of 500 kB, and then 5,000 of 100 bytes.
    let sizes = iter::once(500_000).chain(iter::repeat_n(100, 5_000));
    let chunks = stream::iter(sizes.map(|size| Bytes::from(vec![b'.'; size])));
    paced(chunks, pace, ClientIp::new().key_of(peer.ip()))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let app = Router::new()
        .route("/", get(download))
        .with_state(Limiter::new(Quota::per_second(1_000_000).burst(BURST)))
        .into_make_service_with_connect_info::<SocketAddr>();
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
