//! The health check, the systemd unit and the completions.

use std::{fs, process::Command};

use crate::{
    admin::{ask, with_admin},
    complaint, open, start,
    support::{eventually, http::fetch, process::output},
    weir,
};

#[tokio::test(flavor = "multi_thread")]
async fn health_succeeds_until_the_sidecar_drains_and_needs_no_secret() {
    let (mut running, _upstream, port) = with_admin("");
    fs::write(
        running.path("weir.toml"),
        format!("admin = ':{port}'\nadmin_token = '${{NOT_SET}}'"),
    )
    .unwrap();
    assert_eq!(output(&mut ask(&running, "health")), "Healthy.\n");

    let _held = open(&running, "GET /sleep/60000 HTTP/1.1\r\nHost: a\r\n\r\n").await;
    fetch(&running.url("/"), &[]).await;
    running.process.signal("TERM");
    eventually("it drains", async || running.log().contains("draining")).await;
    assert!(complaint(&mut ask(&running, "health")).contains("is stopping"));
    running.process.kill();
    assert!(complaint(&mut ask(&running, "health")).contains("cannot ask"));

    let (without, upstream) = start("");
    assert!(complaint(&mut ask(&without, "health")).contains("has no `admin`"));
    assert!(
        complaint(&mut ask(
            &without,
            &format!("health --admin {}", upstream.address)
        ))
        .contains("not weir's")
    );
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = output(weir().args(["completions", "bash"]));
    for (words, expected) in [("weir bl", "block\n"), ("weir block --fo", "--for\n")] {
        let complete = r#"COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            _weir weir "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
            echo "${COMPREPLY[@]}""#;
        let script = format!("{script}\nCOMP_WORDS=({words})\n{complete}");
        assert_eq!(output(Command::new("bash").args(["-c", &script])), expected);
    }
}

#[test]
fn systemd_accepts_the_unit() {
    let dir = tempfile::TempDir::new().unwrap();
    let unit = include_str!("../../examples/weir.service")
        .replace("/usr/local/bin/weir", env!("CARGO_BIN_EXE_weir"));
    let file = dir.path().join("weir.service");
    fs::write(&file, unit).unwrap();
    let verified = Command::new("systemd-analyze")
        .arg("verify")
        .arg(&file)
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&verified.stderr);
    assert!(
        verified.status.success() && !said.contains("weir.service"),
        "{said}"
    );
}
