//! A limit for each user, where an axum extractor gives the user.

use std::env;

use axum::{
    Extension, Router,
    extract::{FromRequestParts, Request},
    http::{StatusCode, header::AUTHORIZATION, request::Parts},
    middleware::map_request,
    routing::get,
};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::{Quota, RateLimitLayer};

#[derive(Clone)]
struct User {
    id: u64,
}

/// Stands for the extractor that the app already has.
impl<S: Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        match request.headers.get(AUTHORIZATION).map(|it| it.as_bytes()) {
            Some(b"Bearer ann-phone" | b"Bearer ann-laptop") => Ok(Self { id: 1 }),
            Some(b"Bearer bob") => Ok(Self { id: 2 }),
            _ => Err(StatusCode::UNAUTHORIZED),
        }
    }
}

/// If the extractor needs the app's state, use `map_request_with_state`.
async fn keep_user(user: User, mut request: Request) -> Request {
    request.extensions_mut().insert(user);
    request
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let limit = RateLimitLayer::new(Quota::per_minute(3), |request| {
        Some(request.extensions.get::<User>()?.id.into())
    });
    // The handler takes the user from there too, so the extractor runs once.
    let hello = async |Extension(user): Extension<User>| format!("hello, {}\n", user.id);

    // The layer that is added last runs first.
    let app = Router::new()
        .route("/", get(hello))
        .route_layer(limit)
        .route_layer(map_request(keep_user));
    let address = env::var("LISTEN").unwrap_or("127.0.0.1:3000".into());
    Ok(axum::serve(TcpListener::bind(address).await?, app).await?)
}
