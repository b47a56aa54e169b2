//! `weir replay` beside an awk that counts lines by client.

#[path = "../../examples/sample_log/shop.rs"]
mod shop;

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::table::{self, Target, interleaved};

/// About a million lines a day, so that both logs have the same noon, and as many live clients.
const CROWD: f64 = 100.0;

pub(crate) fn run() {
    let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (config, log) = (dir.path().join("weir.toml"), dir.path().join("access.log"));
    fs::write(&config, "[[rule]]\nname = 'all'\nlimit = '60/min'").unwrap();
    let (mut lines, mut file) = (
        shop::log(CROWD),
        BufWriter::new(File::create(&log).unwrap()),
    );
    for (name, more) in [("1 million", 1_000_000), ("10 million", 9_000_000)] {
        (lines.by_ref().take(more)).for_each(|line| writeln!(file, "{line}").unwrap());
        file.flush().unwrap();
        let mut megabytes = [0.0; 2];
        let seconds = interleaved(5, |contender| {
            let mut command = Command::new([env!("CARGO_BIN_EXE_weir"), "awk"][contender]);
            match contender {
                0 => command.args(["replay", "--config"]).arg(&config),
                _ => command.arg("{n[$1]++}"),
            };
            let (seconds, peak) = measure(command.arg(&log));
            megabytes[contender] = peak;
            seconds
        });
        let millis = seconds.map(|it| it * 1e3);
        table::row(
            &format!("Replay of {name} lines, time"),
            millis,
            "ms",
            Target::AtMost(5.0),
        );
        table::bound(
            &format!("Replay of {name} lines, memory"),
            megabytes[0],
            Some(megabytes[1]),
            "MB",
            64.0,
        );
    }
}

/// The seconds that it takes, and its peak memory in MB.
fn measure(command: &mut Command) -> (f64, f64) {
    let (start, mut peak) = (Instant::now(), 0.0);
    let mut child = command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    loop {
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success());
            return (start.elapsed().as_secs_f64(), peak / 1e3);
        }
        let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kilobytes = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        peak = kilobytes.map_or(peak, |it| it.trim().parse().unwrap());
        std::thread::sleep(Duration::from_millis(5));
    }
}
