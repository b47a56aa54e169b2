//! The real `weir` binary.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;

use super::process::{Process, free_port};

pub struct Weir {
    pub port: u16,
    pub process: Process,
    /// The file's `listen` and `upstream`.
    pub header: String,
    dir: TempDir,
}

impl Weir {
    /// `config` is the file, less `listen` and `upstream`.
    pub fn start(upstream: &str, config: &str) -> Self {
        Self::launch(Command::new(env!("CARGO_BIN_EXE_weir")), upstream, config)
    }

    /// `command` runs the binary with the arguments that are added to it.
    pub fn launch(command: Command, upstream: &str, config: &str) -> Self {
        Self::with_flags(command, &[], upstream, config)
    }

    pub fn with_flags(command: Command, flags: &[&str], upstream: &str, config: &str) -> Self {
        let port = free_port();
        let header = format!("listen = '127.0.0.1:{port}'\nupstream = '{upstream}'\n");
        let weir = Self::with_files(
            command,
            flags,
            &[("weir.toml", &[&header, config].concat())],
            port,
        );
        Self { header, ..weir }
    }

    /// `files` are names and contents, `weir.toml` among them. `port` is the last that it listens on.
    pub fn with_files(
        mut command: Command,
        flags: &[&str],
        files: &[(&str, &str)],
        port: u16,
    ) -> Self {
        let dir = TempDir::new().unwrap();
        for (name, text) in files {
            fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
            fs::write(dir.path().join(name), text).unwrap();
        }
        let log = fs::File::create(dir.path().join("log")).unwrap();
        let mut process = Process::spawn(
            command
                .args(["run", "--log-format", "json", "--config"])
                .arg(dir.path().join("weir.toml"))
                .args(flags)
                .stderr(log),
        );
        process.wait_for_port(port);
        Self {
            port,
            process,
            header: String::new(),
            dir,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Rewrites the file, sends SIGHUP, and waits for the verdict in the log.
    pub async fn reload(&self, config: &str) {
        self.reloads_after(|| {
            fs::write(self.path("weir.toml"), [&self.header, config].concat()).unwrap();
            self.process.signal("HUP");
        })
        .await;
    }

    /// Makes a change, and waits for the verdict in the log.
    pub async fn reloads_after(&self, change: impl FnOnce()) {
        let verdicts = || self.log().matches("\"reload").count();
        let before = verdicts();
        change();
        super::eventually("the reload is logged", async || verdicts() > before).await;
    }
}
