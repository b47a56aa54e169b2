//! One connection, which is driven by whichever task is using it.
//!
//! With a task of its own, each request and each response would cross between tasks. Here hyper's
//! channels are filled and emptied within one poll, and only the socket wakes anyone.

use std::{
    mem,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Wake, Waker},
};

use futures_util::FutureExt;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use crate::{
    stream::Stream,
    sync::lock,
    upstream::{Failure, Upload},
};

pub(super) struct Connection {
    pub(super) sender: SendRequest<Upload>,
    pub(super) opened: Instant,
    /// When its last request began.
    pub(super) used: Instant,
    /// Reads and writes the socket. `None` once that has closed.
    driver: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    relay: Arc<Relay>,
    /// Wakes `relay`.
    waker: Waker,
}

/// Notes that the driver has work, and tells the task that waits for it, if any does.
struct Relay(Mutex<Demand>);

enum Demand {
    None,
    Awaited(Waker),
    Woken,
}

impl Relay {
    /// Whether the driver has work. From here on, no task is waiting.
    fn take_wake(&self) -> bool {
        matches!(
            mem::replace(&mut *lock(&self.0), Demand::None),
            Demand::Woken
        )
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let before = mem::replace(&mut *lock(&self.0), Demand::Woken);
        if let Demand::Awaited(task) = before {
            task.wake();
        }
    }
}

impl Connection {
    pub(super) async fn open(stream: Stream, max_head: u32) -> Result<Box<Self>, Failure> {
        let (sender, driver) = Builder::new()
            .max_header_size(max_head as usize)
            .handshake(TokioIo::new(stream))
            .await?;
        let (relay, now) = (Arc::new(Relay(Mutex::new(Demand::Woken))), Instant::now());
        Ok(Box::new(Self {
            sender,
            opened: now,
            used: now,
            driver: Some(Box::pin(driver.with_upgrades().map(drop))),
            waker: relay.clone().into(),
            relay,
        }))
    }

    /// Drives the connection until `check` is ready. Only the driver can make it so.
    pub(super) fn poll_until<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut check: impl FnMut(&mut SendRequest<Upload>, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        loop {
            self.catch_up();
            if let Poll::Ready(done) =
                check(&mut self.sender, &mut Context::from_waker(Waker::noop()))
            {
                return Poll::Ready(done);
            }
            let mut demand = lock(&self.relay.0);
            if !matches!(*demand, Demand::Woken) {
                *demand = Demand::Awaited(cx.waker().clone());
                return Poll::Pending;
            }
        }
    }

    /// Whether it could take a request now.
    pub(super) fn is_ready(&mut self) -> bool {
        self.catch_up();
        self.sender.is_ready()
    }

    /// Lets the driver do all that it can without waiting.
    fn catch_up(&mut self) {
        while self.relay.take_wake() {
            let cx = &mut Context::from_waker(&self.waker);
            self.driver
                .take_if(|driver| driver.as_mut().poll(cx).is_ready());
        }
    }
}
