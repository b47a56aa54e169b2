//! Reloading the file, on SIGHUP or under `--watch`.

use std::{fs, os::unix::fs::symlink};

use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::{
    rule, start,
    support::{
        http::{Reply, Server, fetch, request},
        ms,
        weir::Weir,
    },
    weir,
};

fn rules(count: u32) -> String {
    rule(&format!("limit = '{count}/h'"))
}

fn watching() -> (Weir, Server) {
    let upstream = crate::upstream::start();
    (
        Weir::with_flags(weir(), &["--watch"], &upstream.url(""), &rules(100)),
        upstream,
    )
}

async fn limit(weir: &Weir) -> String {
    fetch(&weir.url("/"), &[]).await.header("x-ratelimit-limit")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_a_rename_and_a_swap_of_links_are_each_seen() {
    let (weir, _upstream) = watching();
    let write = |name: &str, count| {
        fs::write(weir.path(name), weir.header.clone() + &rules(count)).unwrap()
    };
    let rename = |from: &str, to: &str| fs::rename(weir.path(from), weir.path(to)).unwrap();

    weir.reloads_after(|| write("weir.toml", 200)).await;
    assert_eq!(limit(&weir).await, "200");
    weir.reloads_after(|| {
        write("weir.toml~", 300);
        rename("weir.toml~", "weir.toml");
    })
    .await;
    assert_eq!(limit(&weir).await, "300");

    // As Kubernetes updates a ConfigMap.
    for count in [400, 500, 600] {
        weir.reloads_after(|| {
            fs::create_dir(weir.path(&format!("..{count}"))).unwrap();
            write(&format!("..{count}/weir.toml"), count);
            symlink(format!("..{count}"), weir.path("..data_tmp")).unwrap();
            rename("..data_tmp", "..data");
            if count == 400 {
                symlink("..data/weir.toml", weir.path("link")).unwrap();
                rename("link", "weir.toml");
            } else {
                fs::remove_dir_all(weir.path(&format!("..{}", count - 100))).unwrap();
            }
        })
        .await;
        assert_eq!(limit(&weir).await, count.to_string());
    }
    let remaining = fetch(&weir.url("/"), &[])
        .await
        .header("x-ratelimit-remaining");
    assert!(remaining.parse::<u32>().unwrap() < 599, "counters stay");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_empty_cut_short_or_missing_leaves_the_rules() {
    let (weir, _upstream) = watching();
    let (path, whole) = (weir.path("weir.toml"), weir.header.clone() + &rules(200));
    for text in ["", &weir.header, &whole[..whole.len() - 4]] {
        weir.reloads_after(|| fs::write(&path, text).unwrap()).await;
        assert_eq!(limit(&weir).await, "100");
    }
    weir.reloads_after(|| fs::remove_file(&path).unwrap()).await;
    assert_eq!(weir.log().matches("reload failed").count(), 4);
    weir.reloads_after(|| fs::write(&path, &whole).unwrap())
        .await;
    assert_eq!(limit(&weir).await, "200");
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_file_whose_first_half_is_valid_is_not_read_until_its_writer_closes_it() {
    use crate::support::secs;
    use std::{fs::File, io::Write};
    let (weir, _upstream) = watching();
    for (before, after) in [("100", "70"), ("70", "80")] {
        if before == "70" {
            fs::remove_file(weir.path("weir.toml")).unwrap();
        }
        let mut file = File::create(weir.path("weir.toml")).unwrap();
        write!(file, "{}{}burst = {}", weir.header, rules(200), &after[..1]).unwrap();
        tokio::time::sleep(secs(3)).await;
        assert_eq!(limit(&weir).await, before);
        weir.reloads_after(move || writeln!(file, "0").unwrap())
            .await;
        assert_eq!(limit(&weir).await, after);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sighup_under_load_drops_no_connection_and_refills_no_quota() {
    let config = |round: u32| {
        format!(
            "{}[[rule]]\nname = 'r{round}'\nlimit = '1000000/s'",
            rule("limit = '300/365d'")
        )
    };
    let (weir, _upstream) = start(&config(0));
    let stream = TcpStream::connect(("127.0.0.1", weir.port)).await.unwrap();
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .unwrap();
    tokio::spawn(connection);
    let load = tokio::spawn(async move {
        let mut admitted = 0;
        for _ in 0..600 {
            sender.ready().await.unwrap();
            let reply = Reply::read(
                sender
                    .send_request(request("/", &[("host", "a")]))
                    .await
                    .unwrap(),
            )
            .await;
            admitted += u32::from(reply.status == 200);
            tokio::time::sleep(ms(1)).await;
        }
        admitted
    });
    for round in (1..).take_while(|_| !load.is_finished()) {
        weir.reload(&config(round)).await;
    }
    assert_eq!(load.await.unwrap(), 300);

    weir.reload(&rule("limit = '400/365d'")).await;
    assert_eq!(
        fetch(&weir.url("/"), &[])
            .await
            .header("x-ratelimit-remaining"),
        "99"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_file_keeps_the_old_rules_and_a_change_that_needs_a_restart_says_so() {
    let (weir, _upstream) = start(&rule("limit = '0/s'"));
    weir.reload(&rule("limt = '9/s'")).await;
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 429);
    let last: serde_json::Value = serde_json::from_str(weir.log().lines().last().unwrap()).unwrap();
    assert!(
        last["error"]
            .as_str()
            .unwrap()
            .contains("line 5: unknown field `limt`"),
        "{last}"
    );

    weir.reload(&format!(
        "admin = '127.0.0.1:1'\n[store]\nmax_keys = 100\n{}",
        rule("limit = '9/s'")
    ))
    .await;
    assert_eq!(fetch(&weir.url("/"), &[]).await.status, 200);
    assert!(
        weir.log().contains("need a restart") && weir.log().contains("admin, store"),
        "{}",
        weir.log()
    );
}
