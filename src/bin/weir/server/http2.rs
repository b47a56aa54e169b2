//! Serving HTTP/2.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use h2::{Reason, RecvStream, server};
use http::{
    HeaderMap, Method, Request, Response,
    header::{CONTENT_LENGTH, DATE, EXPECT},
};
use http_body::Body;
use http_body_util::Either;
use tokio::time::{Sleep, sleep};

use super::{Busy, Client, Serve, Unprocessed, socket::Socket};
use crate::{
    error::BoxError,
    http2::{Pump, RequestBody, Responder, STREAM_WINDOW},
    tokens::has_token,
};

const MAX_STREAMS: u32 = 256;
const CONNECTION_WINDOW: u32 = 16 << 20;
const PING_WAIT: Duration = Duration::from_secs(1);

// Beyond either of these limits, `h2` closes the connection and fails every call on it. Its defaults
// are too low. The first is reached by a pause in which twenty calls miss their deadlines, and the
// second by three streams of small messages to a slow upstream.
const MAX_CANCELLED_UNSEEN: usize = 2_048;
const SMALL_FRAME_BYTES: usize = 64 << 20;

pub(super) struct Connection<S> {
    frames: server::Connection<Socket, Bytes>,
    client: Client,
    service: S,
    is_closing: bool,
    /// A timer that runs while the connection is closing and has nothing left to send.
    last_wait: Option<Pin<Box<Sleep>>>,
}

pub(super) async fn open<S: Serve>(
    socket: Socket,
    client: Client,
    service: S,
) -> Result<Connection<S>, h2::Error> {
    let frames = server::Builder::new()
        .max_header_list_size(client.activity.tuning.max_header_bytes)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_CANCELLED_UNSEEN)
        .data_frame_budget(SMALL_FRAME_BYTES)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(socket)
        .await?;
    client.activity.set_multiplexed();
    Ok(Connection {
        frames,
        client,
        service,
        is_closing: false,
        last_wait: None,
    })
}

impl<S: Serve> Connection<S> {
    pub(super) fn shut_down(&mut self) {
        self.frames.graceful_shutdown();
        self.is_closing = true;
    }

    /// Ready when a closing connection has waited long enough. `h2` closes only after the client
    /// answers a ping, which an idle client may never read.
    fn poll_given_up(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.is_closing || self.frames.has_streams() || self.client.activity.is_stuck() {
            self.last_wait = None;
            return Poll::Pending;
        }
        let wait = self
            .last_wait
            .get_or_insert_with(|| Box::pin(sleep(PING_WAIT)));
        wait.as_mut().poll(cx)
    }

    fn begin(&mut self, request: Request<RecvStream>, responder: Responder) {
        let (busy, is_head) = (
            self.client.activity.begin(),
            request.method() == Method::HEAD,
        );
        let expects = has_token(request.headers(), EXPECT, "100-continue");
        let uninvited = expects.then(|| responder.clone());
        let mut request = request.map(|stream| Either::Right(RequestBody::new(stream, uninvited)));
        request.extensions_mut().insert(self.client.peer);
        request.extensions_mut().insert(responder.clone());
        tokio::spawn(respond(
            self.service.call(request),
            responder,
            is_head,
            busy,
        ));
    }
}

impl<S: Serve> Future for Connection<S> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let (request, respond) = match self.frames.poll_accept(cx) {
                Poll::Ready(Some(Ok(accepted))) => accepted,
                Poll::Ready(_) => return Poll::Ready(()),
                Poll::Pending => return self.poll_given_up(cx),
            };
            let responder = Responder::new(respond);
            // Skip a request that the client has already cancelled, so that it is charged nothing.
            if responder
                .poll_cancelled(&mut Context::from_waker(Waker::noop()))
                .is_pending()
            {
                self.begin(request, responder);
            }
        }
    }
}

async fn respond<B>(
    response: impl Future<Output = Result<Response<B>, Infallible>>,
    responder: Responder,
    is_head: bool,
    _busy: Busy,
) -> Option<()>
where
    B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin,
{
    let mut response = pin!(response);
    let answered = poll_fn(|cx| match response.as_mut().poll(cx) {
        Poll::Ready(Ok(response)) => Poll::Ready(Some(response)),
        Poll::Pending => responder.poll_cancelled(cx).map(|()| None),
    });
    let (mut head, mut body) = answered.await?.into_parts();
    let mut respond = responder.finish()?;
    if head.extensions.get::<Unprocessed>().is_some() {
        respond.send_reset(Reason::REFUSED_STREAM);
        return None;
    }
    complete(&mut head.headers, &body);
    let is_whole = is_head || body.is_end_stream();
    match respond.send_response(Response::from_parts(head, ()), is_whole) {
        Ok(_) if is_whole => {}
        Ok(stream) => {
            let mut pump = Pump::new(stream);
            poll_fn(|cx| pump.poll(&mut body, cx)).await.ok()?;
        }
        Err(_) => respond.send_reset(Reason::INTERNAL_ERROR),
    }
    None
}

/// Adds the headers that hyper adds in HTTP/1.1.
fn complete(headers: &mut HeaderMap, body: &impl Body) {
    if let (Some(length @ 1..), Ok(entry)) =
        (body.size_hint().exact(), headers.try_entry(CONTENT_LENGTH))
    {
        drop(entry.or_try_insert(length.into()));
    }
    if !headers.contains_key(DATE)
        && let Ok(date) = httpdate::fmt_http_date(SystemTime::now()).try_into()
    {
        drop(headers.try_insert(DATE, date));
    }
}
