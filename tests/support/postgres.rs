//! Real Postgres servers, from Debian's package.

use std::{
    fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

use super::process::{Process, free_port, make_certificate, output};

pub const PASSWORD: &str = "s3cret";

pub struct Postgres {
    pub port: u16,
    process: Process,
    dir: TempDir,
}

/// A program of the newest version, run by the owner of `dir`. Postgres refuses to run as root.
pub fn program(name: &str, dir: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let path = (versions.map(|version| version.path().join("bin").join(name)))
        .filter(|path| path.exists())
        .max();
    let (mut command, owner) = (
        Command::new(path.unwrap_or(name.into())),
        dir.metadata().unwrap(),
    );
    command.uid(owner.uid()).gid(owner.gid()).current_dir(dir);
    command
}

impl Postgres {
    /// It has TLS, with a certificate for 127.0.0.1 that no one has signed.
    pub fn start() -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let path = dir.path();
        make_certificate(path);
        fs::write(path.join("password"), PASSWORD).unwrap();
        if path.metadata().unwrap().uid() == 0 {
            output(
                Command::new("chown")
                    .args(["-R", "postgres:postgres"])
                    .arg(path),
            );
        }
        let flags = "-D data -U app --pwfile password -A scram-sha-256 --no-sync --no-locale";
        output(program("initdb", path).args(flags.split(' ')));
        fs::write(path.join("data/postgresql.auto.conf"), "ssl = on\n").unwrap();
        Self {
            port,
            process: Self::spawn(path, port),
            dir,
        }
    }

    fn spawn(dir: &Path, port: u16) -> Process {
        let flags = format!(
            "-D data -h 127.0.0.1 -p {port} -k {} -c shared_buffers=32MB \
             -c ssl_cert_file=../cert.pem -c ssl_key_file=../key.pem",
            dir.display()
        );
        let process = Process::spawn(
            program("postgres", dir)
                .args(flags.split(' '))
                .stderr(Stdio::null()),
        );
        let deadline = Instant::now() + Duration::from_secs(60);
        let mut ready = program("pg_isready", dir);
        ready.args(["-q", "-h", "127.0.0.1", "-p", &port.to_string()]);
        while !ready.status().unwrap().success() {
            assert!(Instant::now() < deadline, "Postgres did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        process
    }

    pub fn url(&self) -> String {
        format!("postgres://app:{PASSWORD}@127.0.0.1:{}/postgres", self.port)
    }

    /// It holds the certificate, the key, the Unix socket and `data`.
    pub fn folder(&self) -> &Path {
        self.dir.path()
    }

    /// Changes settings, each as `name = 'value'`, and waits until new connections have them. The server
    /// also reads its certificate and `pg_hba.conf` again.
    pub fn set(&self, settings: &[&str]) {
        const LOADED: &str = "SELECT pg_conf_load_time()";
        let before = self.sql(LOADED);
        for setting in settings {
            self.sql(&format!("ALTER SYSTEM SET {setting}"));
        }
        self.process.signal("HUP");
        while self.sql(LOADED) == before {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("cert.pem")
    }

    pub fn sql(&self, query: &str) -> String {
        let mut psql = program("psql", self.dir.path());
        output(psql.args(["-XAt", "-c", query, &self.url()]))
            .trim()
            .to_owned()
    }

    /// Signals the server and the processes that it has started.
    pub fn signal(&self, name: &str) {
        let id = self.process.0.id();
        let children =
            fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
        // A child may have ended since it was listed.
        let mut kill = Command::new("sh");
        kill.args(["-c", &format!("kill -{name} {id} {children}")]);
        kill.stderr(Stdio::null()).status().unwrap();
    }

    /// Stops the server with no checkpoint, as a crash would.
    pub fn crash(&mut self) {
        if self.process.0.try_wait().unwrap().is_none() {
            self.signal("CONT");
            self.process.signal("QUIT");
            self.process.0.wait().unwrap();
        }
    }

    pub fn restart(&mut self) {
        self.crash();
        self.process = Self::spawn(self.dir.path(), self.port);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
