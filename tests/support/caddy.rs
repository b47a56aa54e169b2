//! A real Caddy.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::process::Process;

pub struct Caddy {
    _process: Process,
    dir: TempDir,
}

impl Caddy {
    /// `caddyfile` listens on `port`.
    pub fn start(caddyfile: &str, port: u16) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("Caddyfile"), caddyfile).unwrap();
        let homes = ["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, dir.path()));
        let log = fs::File::create(dir.path().join("log")).unwrap();
        let mut command = Command::new("caddy");
        let mut process =
            Process::spawn(command.arg("run").current_dir(&dir).envs(homes).stderr(log));
        process.wait_for_port(port);
        Self {
            _process: process,
            dir,
        }
    }

    /// Its standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }
}
