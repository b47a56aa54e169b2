//! What the tally of clients costs the sidecar. It is on when the file has `admin_token`.

use std::fs;

use crate::{
    claims::SCRIPT,
    servers::{nginx_on_core, on_core, requests_a_second},
    support::{process::free_port, weir::Weir},
    table::{Target, interleaved, row},
};

pub(crate) fn run() {
    let (origin, folder) = (free_port(), tempfile::tempdir().unwrap());
    let upstream = format!("server {{ listen 127.0.0.1:{origin}; return 200 'Hello, World!'; }}");
    let _upstream = nginx_on_core("1", &upstream, origin);
    let (script, keys) = (folder.path().join("script"), folder.path().join("keys"));
    fs::write(&script, SCRIPT).unwrap();
    let sidecars = ["admin_token = 'a-long-and-secret-token'", ""].map(|token| {
        let rule = "[[rule]]\nname = 'api'\nkey = 'bearer'\nlimit = '1_000_000_000/s'";
        let config = format!("admin = '127.0.0.1:{}'\n{token}\n{rule}", free_port());
        Weir::launch(
            on_core("0", env!("CARGO_BIN_EXE_weir")),
            &format!("http://127.0.0.1:{origin}"),
            &config,
        )
    });
    // With 10,000 that take turns, each client has been forgotten before it comes again.
    for clients in [100, 10_000] {
        let lines: Vec<_> = (0..clients)
            .map(|it| format!("Bearer sk-{it:040}\n"))
            .collect();
        fs::write(&keys, lines.concat()).unwrap();
        let rates = interleaved(31, |contender| {
            let mut wrk = on_core("1", "wrk");
            wrk.args(["-t1", "-c64", "-d1s", "-s"]).arg(&script);
            requests_a_second(wrk.arg(sidecars[contender].url("/")).arg(&keys), false)
        });
        let name = format!(
            "Sidecar on one core, tallying {clients} API keys; the peer has no `admin_token`"
        );
        row(&name, rates, "k/s", Target::AtLeast(0.97));
    }
}
