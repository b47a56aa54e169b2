//! One attempt at a request, on one stream.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Poll, ready},
};

use bytes::Bytes;
use h2::{Reason, client::SendRequest};
use http::{Request, Response};
use http_body::Body;

use super::{connection::StreamPermit, kept::Kept};
use crate::{
    body::Guarded,
    http2::{Broken, Pump, Received},
    upstream::{Exchange, Failure},
};

pub(crate) type Download = Guarded<Received, Arc<StreamPermit>>;

pub(super) enum Setback {
    /// The connection is ending, and the request was not processed.
    GoneAway(Kept),
    /// The upstream turned this one stream away, unprocessed.
    Refused(Kept),
    Failed(Failure),
}

pub(super) async fn attempt(
    (sender, permit): (SendRequest<Bytes>, StreamPermit),
    head: Request<()>,
    mut body: Kept,
    exchange: &Exchange,
) -> Result<Response<Download>, Setback> {
    let is_whole = body.is_end_stream();
    let sent = (sender.ready().await).and_then(|mut sender| sender.send_request(head, is_whole));
    let Ok((mut response, stream)) = sent else {
        permit.retire();
        return Err(Setback::GoneAway(body));
    };
    exchange.attempt();

    let (mut pump, on_interim) = (
        (!is_whole).then(|| Pump::new(stream)),
        exchange.on_interim(),
    );
    let answer = poll_fn(|cx| {
        while let Poll::Ready(Some(Ok(interim))) = response.poll_informational(cx) {
            on_interim
                .iter()
                .for_each(|act| act(interim.status(), interim.headers()));
        }
        match pump.as_mut().map(|pump| pump.poll(&mut body, cx)) {
            Some(Poll::Ready(Err(Broken::Body))) => return Poll::Ready(None),
            // If the stream broke, the response says why.
            Some(Poll::Ready(_)) => pump = None,
            Some(Poll::Pending) | None => {}
        }
        Poll::Ready(Some(ready!(Pin::new(&mut response).poll(cx))))
    });
    let response = match answer.await.ok_or(Setback::Failed(Failure::Upload))? {
        Ok(response) => response,
        // `h2` gives a stream the peer's GOAWAY only if it is beyond the last that was processed.
        Err(error) if error.is_remote() && error.is_go_away() => {
            exchange.take_back();
            permit.retire();
            return Err(Setback::GoneAway(body));
        }
        Err(error) if error.is_remote() => {
            permit.count_response();
            if error.reason() != Some(Reason::REFUSED_STREAM) {
                return Err(Setback::Failed(error.into()));
            }
            exchange.take_back();
            return Err(Setback::Refused(body));
        }
        Err(error) => return Err(Setback::Failed(error.into())),
    };

    permit.count_response();
    let permit = Arc::new(permit);
    if let Some(mut pump) = pump.filter(|_| !exchange.spares_upload(response.status())) {
        body.stop_keeping();
        let mut body = Guarded::new(body, permit.clone());
        tokio::spawn(poll_fn(move |cx| pump.poll(&mut body, cx)));
    }
    Ok(response.map(|stream| Guarded::new(Received(stream), permit)))
}
