//! HTTP/2 upstreams that fill up, go away, refuse or fall silent.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{Router, body::Body, routing::any};
use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use h2::Reason;
use http::{Request, Response};
use tokio::{io::copy_bidirectional, net::TcpStream, sync::Notify};
use tonic::transport::{Channel, server::TcpIncoming};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{
    open, rule, start,
    support::{
        eventually,
        http::{Reply, Server, client, fetch},
        ms,
        nginx::Nginx,
        process::free_port,
        secs,
        weir::Weir,
    },
};

const HTTP2: &str = "[sidecar]\nupstream_http2 = true\n";

fn grpc_server(max_streams: u32) -> Server {
    Server::with(async move |listener| {
        let (_reporter, health) = tonic_health::server::health_reporter();
        tonic::transport::Server::builder()
            .max_concurrent_streams(max_streams)
            .add_service(health)
            .serve_with_incoming(TcpIncoming::from(listener))
            .await
            .unwrap();
    })
}

async fn grpc_client(weir: &Weir) -> HealthClient<Channel> {
    HealthClient::new(
        Channel::from_shared(weir.url(""))
            .unwrap()
            .connect()
            .await
            .unwrap(),
    )
}

fn post(weir: &Weir, body: impl Into<Body>) -> Request<Body> {
    Request::post(weir.url("/")).body(body.into()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn another_connection_is_opened_when_the_upstreams_streams_are_all_in_use() {
    let upstream = grpc_server(100);
    let weir = Weir::start(&upstream.url(""), "");
    let client = grpc_client(&weir).await;
    let watch = async |_| {
        client
            .clone()
            .watch(HealthCheckRequest::default())
            .await
            .unwrap()
    };
    let _open = join_all((0..250).map(watch)).await;
    client
        .clone()
        .check(HealthCheckRequest::default())
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn no_post_fails_or_is_repeated_through_nginxs_routine_goaways() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let app = Server::start(Router::new().fallback(any({
        let seen = seen.clone();
        async move |body: String| seen.lock().unwrap().push(body.parse::<u32>().unwrap())
    })));
    let port = free_port();
    let _nginx = Nginx::start(
        &format!(
            "upstream app {{ server {}; keepalive 32; }}
             server {{ listen 127.0.0.1:{port} http2; keepalive_requests 100; location / {{
                 proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ''; }} }}",
            app.address
        ),
        port,
    );
    let weir = Weir::start(&format!("http://127.0.0.1:{port}"), HTTP2);
    let clients = [client(false), client(true)];
    let send = async |number: u32| {
        let response = clients[number as usize % 2].request(post(&weir, number.to_string()));
        assert_eq!(
            Reply::read(response.await.unwrap()).await.status,
            200,
            "{}",
            weir.log()
        );
    };
    stream::iter(0..5_000).for_each_concurrent(20, send).await;
    seen.lock().unwrap().sort_unstable();
    assert!(seen.lock().unwrap().iter().copied().eq(0..5_000));
}

/// An upstream that resets the first `resets` requests with `reason`, after reading them whole. It echoes the
/// body and trailers of later ones.
fn resetting(resets: usize, reason: Reason) -> (Server, Arc<AtomicUsize>) {
    let count = Arc::new(AtomicUsize::new(0));
    let seen = count.clone();
    let serve = async move |stream| {
        let mut connection = h2::server::handshake(stream).await.unwrap();
        while let Some(Ok((request, mut respond))) = connection.accept().await {
            let is_reset = seen.fetch_add(1, SeqCst) < resets;
            tokio::spawn(async move {
                let (mut body, mut all) =
                    (Request::<h2::RecvStream>::into_body(request), Vec::new());
                while let Some(Ok(data)) = body.data().await {
                    body.flow_control().release_capacity(data.len()).unwrap();
                    all.extend(data);
                }
                if is_reset {
                    return respond.send_reset(reason);
                }
                let mut response = Response::new(());
                *response.headers_mut() = body.trailers().await.unwrap().unwrap_or_default();
                let mut stream = respond.send_response(response, false).unwrap();
                stream.send_data(Bytes::from(all), true).unwrap();
            });
        }
    };
    let server = Server::with(async move |listener| {
        while let Ok((stream, _)) = listener.accept().await {
            let serve = serve.clone();
            tokio::spawn(async move { serve(stream).await });
        }
    });
    (server, count)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_stream_is_sent_again_whole_with_its_trailers() {
    use http_body::Frame;
    let (upstream, count) = resetting(2, Reason::REFUSED_STREAM);
    let weir = Weir::start(&upstream.url(""), HTTP2);
    let data: Bytes = (0..64 << 10).map(|index| (index % 251) as u8).collect();
    let trailers = [("checksum".try_into().unwrap(), 7.into())]
        .into_iter()
        .collect();
    let frames = [
        Frame::data(data.slice(..9)),
        Frame::data(data.slice(9..)),
        Frame::trailers(trailers),
    ];
    let body = http_body_util::StreamBody::new(stream::iter(frames.map(Ok::<_, h2::Error>)));
    let reply = Reply::read(
        client(true)
            .request(post(&weir, Body::new(body)))
            .await
            .unwrap(),
    )
    .await;
    assert!(reply.body == data);
    assert_eq!(
        (reply.header("checksum"), count.load(SeqCst)),
        ("7".to_owned(), 3)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_sent_again_is_refused_so_that_the_client_may_and_is_refunded() {
    let (upstream, count) = resetting(usize::MAX, Reason::REFUSED_STREAM);
    let failures = rule("limit = '1/h'\nadjust = 'count-only-failures'");
    let weir = Weir::start(&upstream.url(""), &format!("{HTTP2}{failures}"));
    let large = || post(&weir, vec![0; (64 << 10) + 1]);

    let error = client(true).request(large()).await.unwrap_err();
    assert!(format!("{error:?}").contains("REFUSED_STREAM"), "{error:?}");
    let reply = Reply::read(client(false).request(large()).await.unwrap()).await;
    assert_eq!(
        (reply.status, reply.header("retry-after")),
        (503, "0".to_owned())
    );
    assert_eq!(count.load(SeqCst), 2);
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 503);
    assert_eq!(count.load(SeqCst), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_may_have_been_processed_is_not_sent_twice() {
    let (upstream, count) = resetting(usize::MAX, Reason::INTERNAL_ERROR);
    let weir = Weir::start(&upstream.url(""), HTTP2);
    for (sent, method) in (1..).zip(["GET", "DELETE", "POST"]) {
        let status = fetch(&format!("{method} {}", weir.url("/")), &[])
            .await
            .status;
        assert_eq!((status, count.load(SeqCst)), (502, sent));
    }
}

/// A TCP relay. When it is notified, its open connections stay open but stop carrying data.
fn relay(to: &Server) -> (Server, Arc<Notify>, Arc<AtomicUsize>) {
    let (address, silence, opened) = (
        to.address,
        Arc::new(Notify::new()),
        Arc::new(AtomicUsize::new(0)),
    );
    let (told, count) = (silence.clone(), opened.clone());
    let server = Server::with(async move |listener| {
        while let Ok((mut client, _)) = listener.accept().await {
            count.fetch_add(1, SeqCst);
            let told = told.clone();
            tokio::spawn(async move {
                let mut server = TcpStream::connect(address).await.unwrap();
                tokio::select! {
                    _ = copy_bidirectional(&mut client, &mut server) => {}
                    () = told.notified() => std::future::pending().await,
                }
            });
        }
    });
    (server, silence, opened)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_connection_is_given_up_after_one_timeout_and_then_closed() {
    let upstream = crate::upstream::start();
    let (relay, silence, opened) = relay(&upstream);
    let weir = Weir::start(&relay.url(""), &format!("{HTTP2}upstream_timeout = '1s'"));
    let status = async |path| fetch(&weir.url(path), &[]).await.status;
    // A slow response is no reason to give up a connection that answers its ping.
    assert_eq!(status("/sleep/60000").await, 504);
    tokio::time::sleep(secs(2)).await;
    assert_eq!((status("/").await, opened.load(SeqCst)), (200, 1));

    silence.notify_waiters();
    assert_eq!([status("/").await, status("/").await], [504, 200]);
    eventually("it is closed", async || {
        weir.log().contains("has gone silent")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clients_own_deadline_also_finds_a_silent_connection() {
    let upstream = grpc_server(100);
    let (relay, silence, _) = relay(&upstream);
    let weir = Weir::start(&relay.url(""), "[sidecar]\nupstream_timeout = '1h'");
    let mut client = grpc_client(&weir).await;
    client.check(HealthCheckRequest::default()).await.unwrap();
    silence.notify_waiters();
    eventually("a call is answered in time", async || {
        let call = tokio::time::timeout(ms(300), client.check(HealthCheckRequest::default()));
        matches!(call.await, Ok(Ok(_)))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_connection_is_replaced_at_its_greatest_age_and_its_streams_go_on() {
    for version in ["[sidecar]\n", HTTP2] {
        let (weir, _upstream) = start(&format!("{version}upstream_max_age = '500ms'"));
        let port = async || fetch(&weir.url("/port"), &[]).await.body;
        let first = port().await;
        let replaced = async {
            tokio::time::sleep(ms(50)).await;
            let next = port().await;
            eventually("another connection is used", async || {
                ![&first, &next].contains(&&port().await)
            })
            .await;
        };
        let url = weir.url("/sleep/2000");
        assert_eq!(tokio::join!(fetch(&url, &[]), replaced).0.status, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_that_speaks_only_http1_gives_502() {
    let port = free_port();
    let _nginx = Nginx::start(
        &format!("server {{ listen 127.0.0.1:{port}; return 200; }}"),
        port,
    );
    let weir = Weir::start(&format!("http://127.0.0.1:{port}"), HTTP2);
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 502);
    assert!(weir.log().contains("does not speak HTTP/2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn many_timeouts_on_a_connection_that_answers_pings_open_few_others() {
    let upstream = crate::upstream::start();
    let (relay, _, opened) = relay(&upstream);
    let weir = Weir::start(
        &relay.url(""),
        &format!("{HTTP2}upstream_timeout = '100ms'"),
    );
    let url = weir.url("/sleep/60000");
    assert_eq!(fetch(&url, &[]).await.status, 504);
    let staggered = async |index| {
        tokio::time::sleep(ms(20) * index).await;
        assert_eq!(fetch(&url, &[]).await.status, 504);
    };
    join_all((0..100).map(staggered)).await;
    assert!(opened.load(SeqCst) <= 10, "{opened:?}");
}

/// A connection to `weir` whose frames the test chooses.
async fn bare_client(weir: &Weir) -> h2::client::SendRequest<Bytes> {
    let stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    let (sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_are_cancelled_during_a_pause_cost_nothing_and_leave_the_connection() {
    let (weir, _upstream) = start(&rule("limit = '2/h'"));
    let mut client = bare_client(&weir).await;
    let mut get = || {
        client
            .send_request(Request::get(weir.url("/")).body(()).unwrap(), true)
            .unwrap()
    };
    get().0.await.unwrap();
    weir.process.signal("STOP");
    let calls: Vec<_> = (0..100).map(|_| get()).collect();
    tokio::time::sleep(ms(200)).await;
    drop(calls);
    tokio::time::sleep(ms(200)).await;
    weir.process.signal("CONT");
    assert_eq!(get().0.await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn small_messages_that_wait_for_their_turn_leave_the_connection() {
    let (weir, _upstream) = start(&rule(
        "path = '/count'\nlimit = '1/h'\noverload = 'delay'\nmax_wait = '9h'",
    ));
    fetch(&weir.url("/count"), &[]).await;
    let (client, mut waiting) = (bare_client(&weir).await, Vec::new());
    let send = async |path, is_whole| {
        let head = Request::post(weir.url(path)).body(()).unwrap();
        client
            .clone()
            .ready()
            .await
            .unwrap()
            .send_request(head, is_whole)
            .unwrap()
    };
    for _ in 0..4 {
        let (response, mut stream) = send("/count", false).await;
        (0..17_000).for_each(|_| {
            stream
                .send_data(Bytes::from_static(&[0; 15]), false)
                .unwrap()
        });
        waiting.push((response, stream));
    }
    tokio::time::sleep(secs(3)).await;
    assert_eq!(send("/", true).await.0.await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_upstream_that_ends_its_connections_fails_no_request() {
    let port = free_port();
    let _nginx = Nginx::start(
        &format!("server {{ listen 127.0.0.1:{port} http2; keepalive_requests 20; return 200; }}"),
        port,
    );
    let weir = Weir::start(
        &format!("http://127.0.0.1:{port}"),
        "[sidecar]\nupstream_http2 = true",
    );
    let url = weir.url("/");
    for _ in 0..40 {
        assert!(
            join_all((0..7).map(|_| fetch(&url, &[])))
                .await
                .iter()
                .all(|reply| reply.status == 200),
            "{}",
            weir.log()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_that_stop_reading_do_not_freeze_the_shared_http2_connection() {
    let (weir, _upstream) = start("[sidecar]\nupstream_http2 = true");
    let _stalled =
        join_all((0..6).map(|_| open(&weir, "GET /mebibytes/64 HTTP/1.1\r\nHost: a\r\n\r\n")))
            .await;
    tokio::time::sleep(secs(1)).await;
    let reply = tokio::time::timeout(secs(20), fetch(&weir.url("/mebibytes/2"), &[])).await;
    assert_eq!(reply.unwrap().body.len(), 2 << 20);
}
