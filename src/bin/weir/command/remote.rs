//! Asking the running sidecar, through its admin listener.

use std::time::Duration;

use bytes::Bytes;
use http::{
    Method, Request, StatusCode, Version,
    header::{AUTHORIZATION, CONTENT_TYPE, HOST},
};
use http_body_util::{Either, Full};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use tower_weir::config::Source;

use crate::{
    body,
    cli::AdminArgs,
    error::BoxError,
    settings::{Address, Origin, Token},
    upstream::Dialer,
};

/// Long enough for a SQL store's deadline, several times over.
const TIMEOUT: Duration = Duration::from_secs(40);
const MAX_ANSWER: usize = 64 << 20;

/// The rest of the configuration file is not read, so the variables for its other secrets need not be set.
#[derive(Deserialize)]
struct File {
    admin: Option<Address>,
    admin_token: Option<Token>,
}

#[derive(Deserialize)]
struct Problem {
    error: String,
}

pub(super) struct Remote {
    admin: Address,
    token: Token,
}

impl Remote {
    pub(super) fn new(args: &AdminArgs) -> Result<Self, BoxError> {
        let file: File = Source::read(&args.config)?.parse()?;
        let lacks = |field| {
            format!(
                "{} has no `{field}`; add one, and restart the sidecar",
                args.config.display()
            )
        };
        Ok(Self {
            admin: (args.admin.clone().or(file.admin)).ok_or_else(|| lacks("admin"))?,
            token: file.admin_token.ok_or_else(|| lacks("admin_token"))?,
        })
    }

    /// Sends a GET to `path`, or a POST if there is a `question` to send as its body.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        question: Option<Value>,
    ) -> Result<T, BoxError> {
        let request = Request::builder()
            .method(if question.is_some() {
                Method::POST
            } else {
                Method::GET
            })
            .uri(path)
            .header(HOST, "localhost")
            .header(AUTHORIZATION, self.token.authorization())
            .header(CONTENT_TYPE, "application/json")
            .body(question.map(|it| it.to_string()).unwrap_or_default().into())?;
        let (status, bytes) = send(&self.admin, request, TIMEOUT).await?;
        if let Ok(Problem { error }) = serde_json::from_slice(&bytes) {
            return Err(error.into());
        }
        let why = match status {
            StatusCode::NOT_FOUND => {
                "it is running without `admin_token`, or is of an older release; reload it"
                    .to_owned()
            }
            status => format!("its answer, {status}, is not weir's"),
        };
        Ok(serde_json::from_slice(&bytes)
            .map_err(|_| format!("cannot ask the sidecar at {}: {why}", self.admin))?)
    }
}

pub(super) async fn send(
    address: &Address,
    request: Request<Full<Bytes>>,
    timeout: Duration,
) -> Result<(StatusCode, Bytes), BoxError> {
    let exchange = async {
        let dialer = Dialer::new(&Origin::of_listener(address)?, timeout)?;
        let stream = TokioIo::new(dialer.dial(Version::HTTP_11).await?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let bytes = body::read(Either::Left(body), MAX_ANSWER).await;
        Ok::<_, BoxError>((head.status, bytes.unwrap_or_default()))
    };
    let answer = tokio::time::timeout(timeout, exchange).await;
    let answer = answer.unwrap_or_else(|elapsed| Err(elapsed.into()));
    Ok(answer.map_err(|error| format!("cannot ask the sidecar at {address}: {error}"))?)
}
