//! The alternative to a shared store: a real nginx that sends each client to one node.

use std::collections::HashSet;

use tower_weir::{RateLimitLayer, key};

use crate::support::{
    http::{Server, fetch},
    nginx::Nginx,
    process::free_port,
    yearly,
};

#[tokio::test(flavor = "multi_thread")]
async fn the_example_nginx_configuration_holds_the_limit_across_three_nodes() {
    let port = free_port();
    let mut config =
        include_str!("../../examples/sticky.nginx.conf").replace(":8080;", &format!(":{port};"));
    let _nodes = ["3001", "3002", "3003"].map(|name| {
        let layer = RateLimitLayer::new(yearly(5), key::header("x-api-key").unwrap());
        let node = Server::start(
            axum::Router::new()
                .fallback(async move || name)
                .layer(layer),
        );
        config = config.replace(&format!("127.0.0.1:{name};"), &format!("{};", node.address));
        node
    });
    let _nginx = Nginx::start(&config, port);

    let mut nodes_used = HashSet::new();
    for client in 0..50 {
        for attempt in 0..8 {
            let reply = fetch(
                &format!("http://127.0.0.1:{port}/"),
                &[("x-api-key", &format!("client-{client}"))],
            )
            .await;
            assert_eq!(reply.status, if attempt < 5 { 200 } else { 429 });
            nodes_used.extend((reply.status == 200).then_some(reply.body));
        }
    }
    assert_eq!(nodes_used.len(), 3);
}
