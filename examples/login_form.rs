//! Login protection in the handler, for a form that answers right and wrong passwords with the same status.
//!
//! It limits by the user name in the body, and by address. If failures have their own status, `login.rs` is
//! simpler.

use std::{env, net::SocketAddr};

use axum::{Extension, Form, Router, extract::State, response::Redirect, routing::post};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{Limiter, Quota, RateLimitLayer, Receipt, Rule, key};

#[derive(serde::Deserialize)]
struct Login {
    user: String,
    password: String,
}

async fn login(
    State(by_user): State<Limiter>,
    Extension(receipt): Extension<Receipt>,
    Form(form): Form<Login>,
) -> Redirect {
    let user = form.user.trim().to_lowercase();
    // Charge before checking the password, so that parallel guesses cannot outrun the limit.
    if by_user.require(&user).await.is_err() {
        return Redirect::to("/login?error=wait");
    }
    if (&*user, &*form.password) != ("ann", "right") {
        return Redirect::to("/login?error=wrong");
    }
    // The user starts afresh. The address gets back only this try, so that logging in to one's own
    // account earns no more guesses at others.
    if let Err(error) = by_user.reset(&user).await.and(receipt.settle("address", 0)) {
        eprintln!("a login still counts: {error}");
    }
    Redirect::to("/")
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let by_address = Rule::new("address", Quota::per_hour(10), key::client_ip());
    let limit = RateLimitLayer::from_rules([by_address])?.expose_receipt();
    let app = Router::new()
        .route("/login", post(login).layer(limit))
        .with_state(Limiter::new(Quota::per_hour(3).sliding_log()))
        .into_make_service_with_connect_info::<SocketAddr>();
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
