//! One request, on a connection from the pool.

use std::{future::poll_fn, pin::pin, sync::Arc};

use http::{Request, Response, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use tokio::sync::oneshot;

use super::{
    Download, Pool,
    connection::Connection,
    download::{Drive, Lease},
};
use crate::upstream::{Exchange, Failure, Upload};

impl Pool {
    /// An upstream may close a kept connection just as a request is sent. It then goes on a new one, if
    /// none of it was written or if it only reads.
    pub(crate) async fn send(
        self: &Arc<Self>,
        mut request: Request<Upload>,
        exchange: &Exchange,
    ) -> Result<Response<Download>, Failure> {
        let mut idle = self.take_idle(exchange.began);
        loop {
            let is_reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.open()).await?,
            };
            let spare = is_reused.then(|| spare_of(&request)).flatten();
            if let Some(act) = exchange.on_interim() {
                hyper::ext::on_informational(&mut request, move |it| {
                    act(it.status(), it.headers())
                });
            }
            exchange.attempt();
            connection.used = exchange.began;
            let mut sent = pin!(connection.sender.try_send_request(request));
            let mut error =
                match poll_fn(|cx| connection.poll_until(cx, |_, cx| sent.as_mut().poll(cx))).await
                {
                    Ok(response) => return Ok(self.deliver(response, connection, exchange)),
                    Err(error) => error,
                };
            let unwritten = error.take_message().inspect(|_| exchange.take_back());
            match unwritten.or(spare.filter(|_| !error.error().is_parse())) {
                Some(again) if is_reused => request = again,
                _ => return Err(error.into_error().into()),
            }
        }
    }

    fn deliver(
        self: &Arc<Self>,
        response: Response<Incoming>,
        connection: Box<Connection>,
        exchange: &Exchange,
    ) -> Response<Download> {
        let status = response.status();
        let is_spared = exchange.spares_upload(status);
        let is_uploading = !is_spared && exchange.progress.as_ref().is_some_and(|it| !it.is_over());
        // These must move whether or not the response's body is being read.
        if is_uploading || status == StatusCode::SWITCHING_PROTOCOLS {
            let (wanted, unwanted) = oneshot::channel();
            self.finish_apart(connection, exchange.progress.clone(), unwanted);
            return response.map(|body| Download::new(body, Drive::Apart { _wanted: wanted }));
        }
        // The upstream is still owed a body that was spared, so that connection is no use again.
        let lease = Lease {
            connection: Some(connection),
            pool: (!is_spared).then(|| self.clone()),
        };
        response.map(|body| Download::new(body, Drive::Here(lease)))
    }
}

/// A copy of a request that changes nothing at the upstream.
fn spare_of(request: &Request<Upload>) -> Option<Request<Upload>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut spare = Request::new(Upload::default());
        (*spare.method_mut(), *spare.uri_mut()) = (request.method().clone(), request.uri().clone());
        *spare.headers_mut() = request.headers().clone();
        spare
    })
}
