//! A gateway to a language model, which charges for a streamed answer's tokens when the stream ends.
//!
//! That also works if the client leaves half-way. If the answer itself states its usage, `Rule::adjust_from` does
//! this for you.

mod common;

use std::{convert::Infallible, time::Duration};

use axum::{Extension, Router, body::Body, routing::post};
use futures_util::stream;
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tower::BoxError;
use tower_weir::{Quota, RateLimitLayer, Receipt, Rule, key};

const ESTIMATE: u64 = 1_000;
const TOKENS_PER_CHUNK: u64 = 300;
const CHUNKS: u64 = 30;

/// Settles the cost when it is dropped. The stream owns it, so that happens however the stream ends.
struct Meter {
    receipt: Receipt,
    tokens: u64,
    /// Tells `main` that the stream has ended. A real app does not need this.
    ended: mpsc::UnboundedSender<u64>,
}

impl Drop for Meter {
    fn drop(&mut self) {
        if let Err(error) = self.receipt.settle("tokens", self.tokens) {
            eprintln!("{error}");
        }
        let _ = self.ended.send(self.tokens);
    }
}

fn answer(meter: Meter) -> Body {
    Body::from_stream(stream::unfold(meter, |mut meter| async {
        if meter.tokens == CHUNKS * TOKENS_PER_CHUNK {
            return None;
        }
        // Stands for the time that the model takes to generate a chunk.
        tokio::time::sleep(Duration::from_millis(30)).await;
        meter.tokens += TOKENS_PER_CHUNK;
        Some((Ok::<_, Infallible>("data: some words\n\n"), meter))
    }))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // Use a bucket: if the true cost exceeds what is left, it remembers the debt. A window or a log would
    // forget it.
    let rule = Rule::new("tokens", Quota::per_day(8_000), key::bearer_token()).cost(|_| ESTIMATE);
    let limit = RateLimitLayer::from_rules([rule])?.expose_receipt();
    let (handle, (ended, mut endings)) = (limit.handle(), mpsc::unbounded_channel());
    let chat = async move |Extension(receipt)| {
        answer(Meter {
            receipt,
            tokens: 0,
            ended,
        })
    };
    let server = common::serve(Router::new().route("/chat", post(chat)).layer(limit)).await?;

    for (user, chunks) in [("patient", CHUNKS + 1), ("hasty", CHUNKS / 3)] {
        let token = format!("Bearer {user}");
        let headers = [("authorization", token.as_str())];
        let mut body = common::send(server, "POST /chat", &headers)
            .await?
            .into_body();
        for _ in 0..chunks {
            body.frame().await;
        }
        drop(body);
        let made = endings.recv().await.unwrap_or_default();
        let used = handle.usage("tokens", user).await?[0].used();
        let next = common::send(server, "POST /chat", &headers)
            .await?
            .status()
            .as_u16();
        println!("{user}: {made} tokens made, {used} charged; the next request gets {next}");
    }
    Ok(())
}
