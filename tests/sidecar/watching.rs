//! `weir run --watch`.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::symlink,
};

use crate::{
    rule,
    support::{
        http::{Server, fetch},
        secs,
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
