//! A gateway to a language model: it streams an answer, and settles its tokens at the end, also when
//! the client leaves half-way. If the answer itself gives its usage, `Rule::adjust_from` does this for you.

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

/// Lives as long as the stream, so it is dropped however that ends.
struct Meter {
    receipt: Receipt,
    tokens: u64,
    /// Only so that this example knows when to look.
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
        // The model thinks.
        tokio::time::sleep(Duration::from_millis(30)).await;
        meter.tokens += TOKENS_PER_CHUNK;
        Some((Ok::<_, Infallible>("data: some words\n\n"), meter))
    }))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // A bucket carries an overdraft forward, where a window or a log would forget it.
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
