//! Running a scenario on paused time, and recording what happens.

use std::{
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, ready},
};

use futures_util::future::{BoxFuture, join_all};
use http::Response;
use http_body_util::BodyExt;
use tokio::{
    sync::watch,
    time::{Sleep, sleep, timeout},
};
use tower::{Layer, Service};
use tower_weir::{Clock, Handle, Headers, MemoryStore, RateLimit, RateLimitLayer, Receipt};

use crate::{
    layer::{self, Cost, duration},
    record::*,
    scenario::*,
    store::{Remote, Rows},
};

tokio::task_local! {
    /// The visit whose task is running.
    pub static VISIT: usize;
}

/// No request takes this long, unless it is stuck.
const STUCK: Ms = 120_000;

pub struct World {
    scenario: Scenario,
    pub clock: Clock,
    pub rows: Mutex<Rows>,
    record: Mutex<Record>,
}

struct Server {
    service: RateLimit<Inner>,
    handle: Handle,
    version: Mutex<Version>,
    is_dead: watch::Sender<bool>,
}

/// The process that runs as each server.
type Servers = [Mutex<Arc<Server>>];

fn running(servers: &Servers, index: usize) -> Arc<Server> {
    servers[index % servers.len()].lock().unwrap().clone()
}

pub fn run(scenario: &Scenario) -> Record {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = Arc::new(World {
            scenario: scenario.clone(),
            clock: Clock::tokio(),
            rows: Mutex::default(),
            record: Mutex::default(),
        });
        let memory = MemoryStore::builder()
            .max_keys(1_000)
            .clock(world.clock.clone())
            .build()
            .unwrap();
        let server = |index| Mutex::new(world.server(index, Version::First, &memory));
        let servers: Vec<_> = (0..scenario.servers).map(server).collect();
        let events =
            (scenario.events.iter()).map(|&(at, it)| world.happen(at, it, &servers, &memory));
        tokio::join!(join_all(events), world.send_traffic(&servers));
        for pause in [200, 9_000, 30_000] {
            sleep(duration(pause)).await;
            world.look(&running(&servers, 0)).await;
        }
        std::mem::take(&mut *world.record())
    })
}

impl World {
    pub fn now(&self) -> Ms {
        self.clock.now().as_millis() as Ms
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    async fn until(&self, at: Ms) {
        if let wait @ 1.. = self.scenario.start + at - self.now() {
            sleep(duration(wait)).await;
        }
    }

    /// If an event that `is_it` is going on, how much longer it lasts.
    pub fn until_end_of(&self, is_it: impl Fn(&Event) -> bool) -> Option<Ms> {
        let now = self.now() - self.scenario.start;
        let left = |&(at, event): &(Ms, Event)| match event {
            Event::StoreDown { lasts }
            | Event::StoreBroken { lasts }
            | Event::StoreSlow { lasts }
            | Event::InnerNotReady { lasts } => {
                (is_it(&event) && (at..at + lasts).contains(&now)).then_some(at + lasts - now)
            }
            _ => None,
        };
        self.scenario.events.iter().filter_map(left).max()
    }

    /// A server's outage lasts from a call that fails until a request's own call succeeds after all failures
    /// have been seen.
    pub fn note_call(&self, server: usize, succeeds: bool, takes: Ms) {
        let (now, mut record) = (self.now(), self.record());
        if !succeeds {
            record.outages.push((server, now, Ms::MAX));
            return;
        }
        for (_, from, to) in record.outages.iter_mut().filter(|it| it.0 == server) {
            if now > *from + 120 && VISIT.try_with(|_| ()).is_ok() {
                *to = (*to).min(now + takes);
            }
        }
    }

    pub fn note_store_time(&self, visit: usize, time: Ms) {
        let visit = &mut self.record().visits[visit];
        if visit.admitted.is_none() {
            visit.in_store += time;
        }
    }

    fn server(
        self: &Arc<Self>,
        server: usize,
        version: Version,
        memory: &MemoryStore,
    ) -> Arc<Server> {
        let (scenario, is_dead) = (&self.scenario, watch::Sender::new(false));
        let mut limit = RateLimitLayer::from_rules(layer::rules(scenario, version)).unwrap();
        limit = match scenario.store {
            Store::Memory => limit.store("sim", memory.clone()),
            Store::Remote {
                latency,
                on_failure,
            } => {
                let world = self.clone();
                let limit = limit.store(
                    "sim",
                    Remote {
                        world,
                        server,
                        latency,
                        is_dead: is_dead.subscribe(),
                    },
                );
                limit.on_failure(match on_failure {
                    OnFailure::Local => tower_weir::OnFailure::local(),
                    OnFailure::Open => tower_weir::OnFailure::open(),
                    OnFailure::Closed => tower_weir::OnFailure::closed(),
                })
            }
        };
        limit = limit.max_waiters(scenario.max_waiters);
        if scenario.lists_quotas {
            limit = limit.headers(Headers::IetfDraft11);
        }
        if scenario.has_receipts {
            limit = limit.expose_receipt();
        }
        Arc::new(Server {
            service: limit.layer(Inner(self.clone(), None)),
            handle: limit.handle(),
            version: Mutex::new(version),
            is_dead,
        })
    }

    async fn happen(
        self: &Arc<Self>,
        at: Ms,
        event: Event,
        servers: &Servers,
        memory: &MemoryStore,
    ) {
        self.until(at).await;
        match event {
            Event::Reload { server } => {
                let server = running(servers, server);
                let mut version = server.version.lock().unwrap();
                *version = match *version {
                    Version::First => Version::Second,
                    Version::Second => Version::First,
                };
                (server
                    .handle
                    .replace_rules(layer::rules(&self.scenario, *version)))
                .unwrap();
            }
            Event::Die { server } => {
                let (old, server, now) =
                    (running(servers, server), server % servers.len(), self.now());
                old.is_dead.send_replace(true);
                let version = *old.version.lock().unwrap();
                *servers[server].lock().unwrap() = self.server(server, version, memory);
                self.record().outages.push((server, now, now));
            }
            Event::Block {
                server,
                rule,
                request,
                lasts,
            } => {
                let Scenario {
                    rules, requests, ..
                } = &self.scenario;
                let (rule, asked) = (rule % rules.len(), self.now());
                let key = rules[rule].key_of(&requests[request % requests.len()]);
                let (handle, name) = (&running(servers, server).handle, rule.to_string());
                let result = handle.block(&name, layer::key(key), duration(lasts)).await;
                let ban = Ban {
                    server: server % servers.len(),
                    rule,
                    key,
                    asked,
                    answered: self.now(),
                    lasts,
                    is_sure: result.is_ok(),
                };
                self.record().bans.push(ban);
            }
            Event::Look => self.look(&running(servers, 0)).await,
            _ => {}
        }
    }

    async fn look(&self, server: &Server) {
        for (index, rule) in self.scenario.rules.iter().enumerate() {
            let mut keys: Vec<_> =
                (self.scenario.requests.iter().map(|it| rule.key_of(it))).collect();
            keys.sort_unstable();
            keys.dedup();
            let quotas = rule.quotas(Version::First, false);
            for key in keys.into_iter().filter(|_| !quotas.is_empty()) {
                let (name, tier) = (index.to_string(), layer::tier(&quotas));
                let usage = server
                    .handle
                    .usage_under(&name, layer::key(key), &tier)
                    .await;
                if *server.is_dead.borrow() {
                    return;
                }
                // The store was last called then.
                let at = self.now() - self.scenario.latency();
                let looks = usage
                    .iter()
                    .flatten()
                    .zip(&quotas)
                    .map(|(usage, quota)| Look {
                        at,
                        rule: index,
                        key,
                        period: quota.period,
                        limit: usage.limit() as u32,
                        used: usage.used() as u32,
                        remaining: usage.remaining() as u32,
                        is_blocked: usage.is_blocked(),
                    });
                self.record().looks.extend(looks);
            }
        }
    }

    async fn send_traffic(self: &Arc<Self>, servers: &Servers) {
        let mut tasks = Vec::new();
        for &request in &self.scenario.requests {
            self.until(request.at).await;
            tasks.push(self.send(servers, request, Purpose::Traffic));
        }
        let last = tasks.pop().unwrap().await.unwrap();
        let Visit { request, reply, .. } = self.record().visits[last].clone();
        let again = Request {
            leaves_after: None,
            takes: 0,
            ending: Ending::Plain,
            ..request
        };
        match reply {
            Some(Reply {
                retry_after: Some(wait @ ..=2_700_000_000),
                ..
            }) => {
                sleep(duration(wait)).await;
                tasks.push(self.send(servers, again, Purpose::Retry(last)));
            }
            Some(reply) if reply.status == 200 => {
                let count = self.promised(&reply, &request).min(30);
                tasks.extend(
                    (0..count).map(|_| self.send(servers, again, Purpose::Remaining(last))),
                );
            }
            _ => {}
        }
        join_all(tasks)
            .await
            .into_iter()
            .for_each(|it| _ = it.unwrap());
    }

    /// How many more requests like `request` would pass, as a client reads the headers.
    fn promised(&self, reply: &Reply, request: &Request) -> u32 {
        let rules = &self.scenario.rules;
        let listed = (reply.listed.iter())
            .map(|(name, left)| left / rules[name.rule].cost_of(request).max(1));
        // `X-RateLimit-Remaining` does not say which rule's tokens it counts.
        let dearest = rules.iter().map(|it| it.cost_of(request)).fold(1, u32::max);
        (listed
            .chain(reply.remaining.map(|left| left / dearest))
            .min())
        .unwrap_or(0)
    }

    fn send(
        self: &Arc<Self>,
        servers: &Servers,
        request: Request,
        purpose: Purpose,
    ) -> tokio::task::JoinHandle<usize> {
        let (world, server) = (self.clone(), running(servers, request.server));
        tokio::spawn(async move {
            let visit = Visit {
                request,
                purpose,
                version: *server.version.lock().unwrap(),
                arrived: world.now(),
                admitted: None,
                called: None,
                handled: None,
                ended: 0,
                in_store: 0,
                reply: None,
            };
            let index = world.record().visits.len();
            world.record().visits.push(visit);
            let call = VISIT.scope(index, ask(server.service.clone(), request));
            let mut is_dead = server.is_dead.subscribe();
            let reply = tokio::select! {
                biased;
                _ = is_dead.wait_for(|it| *it) => Ok(None),
                reply = timeout(duration(request.leaves_after.unwrap_or(STUCK)), call) => reply,
            };
            let (now, mut record) = (world.now(), world.record());
            (record.visits[index].reply, record.visits[index].ended) = (reply.ok().flatten(), now);
            index
        })
    }
}

async fn ask(mut service: RateLimit<Inner>, request: Request) -> Option<Reply> {
    let path = if request.is_export { "/export" } else { "/" };
    let request = http::Request::get(path)
        .extension(request)
        .body(())
        .unwrap();
    let (head, body) = service.call(request).await.ok()?.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let header = |name| head.headers.get(name).map(|it| it.to_str().unwrap());
    let listed = header("ratelimit")
        .into_iter()
        .flat_map(|it| it.split(", "))
        .map(|item| {
            let (name, rest) = item.split_once(";r=").unwrap();
            (
                read_name(name),
                rest.split(';').next().unwrap().parse().unwrap(),
            )
        });
    let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let violated = problem["violated-policies"]
        .as_array()
        .into_iter()
        .flatten();
    Some(Reply {
        status: head.status.as_u16(),
        retry_after: header("retry-after").map(|it| 1_000 * it.parse::<Ms>().unwrap()),
        remaining: header("x-ratelimit-remaining").map(|it| it.parse().unwrap()),
        listed: listed.collect(),
        violated: violated.map(|it| read_name(it.as_str().unwrap())).collect(),
    })
}

/// `2`, `2-0.25s` or `2-1mo`.
fn read_name(text: &str) -> Name {
    let mut parts = text.trim_matches('"').split('-');
    let period = |text: &str| match text.strip_suffix('s') {
        Some(seconds) => (1_000.0 * seconds.parse::<f64>().unwrap()) as Ms,
        None => MONTH,
    };
    Name {
        rule: parts.next().unwrap().parse().unwrap(),
        period: parts.next().map(period),
    }
}

/// The app behind the layer, and its wait to be ready.
struct Inner(Arc<World>, Option<Pin<Box<Sleep>>>);

impl Clone for Inner {
    fn clone(&self) -> Self {
        Self(self.0.clone(), None)
    }
}

impl Service<http::Request<()>> for Inner {
    type Response = Response<String>;
    type Error = &'static str;
    type Future = BoxFuture<'static, Result<Self::Response, Self::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        let (index, world) = (VISIT.get(), &self.0);
        let mut record = world.record();
        if record.visits[index].admitted.is_none() {
            record.visits[index].admitted = Some(world.now());
            record.admissions.push(index);
        }
        if record.visits[index].request.ending == Ending::NeverReady {
            return Poll::Ready(Err("broken"));
        }
        while let Some(left) = world.until_end_of(|it| matches!(it, Event::InnerNotReady { .. })) {
            ready!(
                self.1
                    .insert(Box::pin(sleep(duration(left))))
                    .as_mut()
                    .poll(cx)
            );
        }
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<()>) -> Self::Future {
        let (index, world) = (VISIT.get(), self.0.clone());
        world.record().visits[index].called = Some(world.now());
        Box::pin(async move {
            let Request { takes, ending, .. } = *request.extensions().get().unwrap();
            if takes > 0 {
                sleep(duration(takes)).await;
            }
            world.record().visits[index].handled = Some(world.now());
            let mut response = Response::new(String::new());
            match (ending, request.extensions().get::<Receipt>()) {
                (Ending::Fails, _) => return Err("failed"),
                (Ending::Costs(cost), _) => _ = response.extensions_mut().insert(Cost(cost)),
                (Ending::Settles(cost), Some(receipt)) => {
                    let rules = world.scenario.rules.iter().enumerate();
                    for (at, _) in rules.filter(|it| matches!(it.1.limit, Limit::Quotas(_))) {
                        receipt.settle(&at.to_string(), cost.into()).unwrap();
                    }
                }
                _ => {}
            }
            Ok(response)
        })
    }
}
