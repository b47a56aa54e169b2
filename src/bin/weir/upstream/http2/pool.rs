//! As many connections as the calls under way need, and sending a call again when that is safe.

use std::{io, sync::Mutex};

use bytes::Bytes;
use h2::client::SendRequest;
use http::{Request, Response, Version};
use tokio::time::Instant;

use super::{
    call::{self, Download, Setback},
    connection::{Connection, StreamPermit},
    kept::Kept,
};
use crate::{
    settings::Tuning,
    sync::lock,
    upstream::{Dialer, Exchange, Failure, Upload},
};

const MAX_CONNECTIONS: usize = 256;

/// A routine GOAWAY can catch a request several times over. A refusal means that the upstream is busy,
/// so fewer attempts follow that.
const MAX_ATTEMPTS: usize = 16;
const MAX_REFUSALS: usize = 3;

pub(crate) struct Pool {
    dialer: Dialer,
    tuning: Tuning,
    connections: Mutex<Vec<Connection>>,
    /// Held to open a connection, so that a burst opens only as many as it needs. It has the last failure.
    dialing: tokio::sync::Mutex<Option<(Instant, io::Error)>>,
}

impl Pool {
    pub(crate) fn new(dialer: Dialer, tuning: Tuning) -> Self {
        Self {
            dialer,
            tuning,
            connections: Mutex::default(),
            dialing: tokio::sync::Mutex::default(),
        }
    }

    /// A request is sent again only if the upstream has said that it did not process it.
    pub(crate) async fn send(
        &self,
        request: Request<Upload>,
        exchange: &Exchange,
    ) -> Result<Response<Download>, Failure> {
        let (head, upload) = request.into_parts();
        let (mut body, mut refusals) = (Kept::new(upload), 0);
        for _ in 0..MAX_ATTEMPTS {
            let head = Request::from_parts(head.clone(), ());
            body = match call::attempt(self.permit().await?, head, body, exchange).await {
                Ok(response) => return Ok(response),
                Err(Setback::Failed(failure)) => return Err(failure),
                Err(Setback::GoneAway(body)) => body,
                Err(Setback::Refused(body)) => {
                    refusals += 1;
                    body
                }
            };
            if refusals == MAX_REFUSALS {
                break;
            }
            if !body.rewind() {
                return Err(Failure::Unprocessed(
                    "it turned away a request too large to send again",
                ));
            }
        }
        Err(Failure::Unprocessed(
            "it turned a request away again and again",
        ))
    }

    async fn permit(&self) -> Result<(SendRequest<Bytes>, StreamPermit), Failure> {
        let asked = Instant::now();
        if let Some(permit) = self.free_permit(asked) {
            return Ok(permit);
        }
        let mut last_failure = self.dialing.lock().await;
        loop {
            if let Some(permit) = self.free_permit(asked) {
                return Ok(permit);
            }
            // Those who waited for a connection share its failure, instead of each trying in turn.
            if let Some((_, error)) = last_failure.as_ref().filter(|(at, _)| *at >= asked) {
                return Err(io::Error::new(error.kind(), error.to_string()).into());
            }
            if lock(&self.connections).len() >= MAX_CONNECTIONS {
                return Err(Failure::Unprocessed("all connections to it are full"));
            }
            match self.open().await {
                Ok(connection) => {
                    let permit = connection.take_permit();
                    lock(&self.connections).push(connection);
                    return permit.ok_or(Failure::Unprocessed("it closed a new connection"));
                }
                Err(error) => *last_failure = Some((Instant::now(), error)),
            }
        }
    }

    async fn open(&self) -> io::Result<Connection> {
        Connection::open(self.dialer.dial(Version::HTTP_2).await?, &self.tuning).await
    }

    fn free_permit(&self, now: Instant) -> Option<(SendRequest<Bytes>, StreamPermit)> {
        let mut connections = lock(&self.connections);
        connections.retain(|connection| !connection.is_spent(now));
        connections.iter().find_map(Connection::take_permit)
    }

    pub(crate) fn sweep(&self) {
        let now = Instant::now();
        lock(&self.connections).retain(|connection| !connection.is_spent(now));
    }
}
