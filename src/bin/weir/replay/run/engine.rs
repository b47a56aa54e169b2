//! A real layer, in front of a service that answers with the logged status.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use http::{Extensions, Request, Response, StatusCode};
use tower_layer::Layer;
use tower_service::Service;
use tower_weir::{Headers, ManualClock, MemoryStore, RateLimit, Report};

use super::{Outcomes, Requests, Run, evictions::Evictions};
use crate::{
    error::BoxError,
    replay::{
        Policy,
        policy::{Replayed, numbered},
        record::Micros,
        traffic::{Batch, Logged},
    },
};

/// The store grows only as keys come, so this is a limit and not a cost.
const MAX_KEYS: usize = 8_000_000;

pub(in crate::replay) struct Engine<'a> {
    outcomes: Outcomes<'a>,
    service: RateLimit<AsLogged>,
    requests: Requests,
    clock: ManualClock,
    now: Duration,
    /// Each ends with a batch of the one request, and its response's extensions.
    waiting: FuturesUnordered<BoxFuture<'static, (Batch, Extensions)>>,
    woken: Arc<Woken>,
    /// The last response's, to be used again.
    spare: Extensions,
}

impl<'a> Run for Engine<'a> {
    type Output = Outcomes<'a>;

    fn run(mut self, batches: impl Iterator<Item = Arc<Batch>>) -> Option<Outcomes<'a>> {
        let evictions = Evictions::default();
        let _recording = metrics::set_default_local_recorder(&evictions);
        for batch in batches {
            batch.iter().for_each(|request| self.call(request));
            if evictions.any() {
                return None;
            }
        }
        self.serve_waiters(Duration::MAX);
        Some(self.outcomes)
    }
}

impl<'a> Engine<'a> {
    pub(in crate::replay) fn new(
        policy: &Policy,
        rules: &[Replayed],
        requests: Requests,
        outcomes: Outcomes<'a>,
    ) -> Result<Self, BoxError> {
        let clock = ManualClock::new();
        let store = MemoryStore::builder()
            .max_keys(MAX_KEYS)
            .clock(clock.clone());
        let layer = policy.config.layer().now_or_never();
        let layer = layer.ok_or("the rules need a store")??;
        let layer = (layer.store("replay", store.build()?))
            .headers(Headers::None)
            .expose_report();
        layer.handle().replace_rules(numbered(rules))?;
        Ok(Self {
            outcomes,
            service: layer.layer(AsLogged),
            requests,
            clock,
            now: Duration::ZERO,
            waiting: FuturesUnordered::new(),
            woken: Arc::default(),
            spare: Extensions::new(),
        })
    }

    fn call(&mut self, logged: Logged<'_>) {
        self.advance(logged.entry.time);
        self.outcomes.arrive(logged.entry.time);
        let (mut head, status) = Request::new(logged.entry.status).into_parts();
        head.extensions = mem::take(&mut self.spare);
        self.requests.restore(logged, &mut head);
        let mut response = self.service.call(Request::from_parts(head, status));
        match response.poll_unpin(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(ref mut response)) => {
                self.spare = mem::take(response.extensions_mut());
                self.see(logged);
            }
            Poll::Pending => {
                let mut alone = Batch::default();
                alone.push(logged);
                let ends = response.map(|Ok(response)| (alone, response.into_parts().0.extensions));
                self.waiting.push(ends.boxed());
                self.woken.wake_by_ref();
            }
        }
        self.poll_waiters();
    }

    fn see(&mut self, logged: Logged<'_>) {
        let report: Report = self.spare.remove().unwrap_or_default();
        self.outcomes.see(logged, report.rulings());
    }

    fn advance(&mut self, to: Micros) {
        let to = Duration::from_micros(to);
        if to > self.now {
            self.serve_waiters(to);
            self.set_clock(to);
        }
    }

    /// Stops the clock at each alarm up to `until`, as what a waiter does next depends on the time.
    fn serve_waiters(&mut self, until: Duration) {
        while !self.waiting.is_empty()
            && let Some(alarm) = self.clock.next_alarm().filter(|&alarm| alarm <= until)
        {
            self.set_clock(alarm);
            self.poll_waiters();
        }
    }

    fn set_clock(&mut self, to: Duration) {
        self.clock.advance(to.saturating_sub(self.now));
        self.now = self.now.max(to);
    }

    fn poll_waiters(&mut self) {
        // Relaxed, here and in `wake`: nothing leaves this thread.
        while self.woken.0.load(Ordering::Relaxed) {
            self.woken.0.store(false, Ordering::Relaxed);
            let waker = Waker::from(self.woken.clone());
            while let Poll::Ready(Some((alone, extensions))) = self
                .waiting
                .poll_next_unpin(&mut Context::from_waker(&waker))
            {
                self.spare = extensions;
                alone.iter().for_each(|logged| self.see(logged));
            }
        }
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// A request's body is the status to answer with. Its extensions go back with the response.
#[derive(Clone)]
struct AsLogged;

impl Service<Request<StatusCode>> for AsLogged {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = Ready<Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<StatusCode>) -> Self::Future {
        let mut response = Response::new(());
        *response.status_mut() = *request.body();
        *response.extensions_mut() = mem::take(request.extensions_mut());
        ready(Ok(response))
    }
}
