//! Child processes that end with the test.

use std::{
    net::{Ipv4Addr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let program = command.get_program().to_owned();
        Self(
            command
                .stdin(Stdio::null())
                .spawn()
                .unwrap_or_else(|error| {
                    panic!("cannot start {program:?} ({error}); tests/run installs it")
                }),
        )
    }

    pub fn signal(&self, name: &str) {
        let status = Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", self.0.id())])
            .status()
            .unwrap();
        assert!(status.success());
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub fn wait_for_port(&mut self, port: u16) {
        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(
                self.0.try_wait().unwrap().is_none(),
                "the server for port {port} exited"
            );
            assert!(Instant::now() < deadline, "nothing listens on port {port}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Where a Cluster node's second port lies. Before Redis 7 that cannot be chosen.
const CLUSTER_BUS_OFFSET: u16 = 10_000;

/// A free port below the range that the system hands to clients, so that none takes it while a
/// server is starting or restarting. None is given out twice, and its Cluster bus port is free too.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidate = || {
        (10_000 + (std::process::id() % 25 * 400 + NEXT.fetch_add(1, Ordering::Relaxed)) % 10_000)
            as u16
    };
    // The probe must not listen: a child that another test is starting holds a copy of it for a
    // moment, and that would pass for the server being up.
    let is_free = |port: u16| {
        let probe = tokio::net::TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        probe.bind((Ipv4Addr::LOCALHOST, port).into()).is_ok()
    };
    std::iter::repeat_with(candidate)
        .take(10_000)
        .find(|&port| is_free(port) && is_free(port + CLUSTER_BUS_OFFSET))
        .unwrap()
}

/// Runs a command to its end, and returns its standard output.
pub fn output(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?} ({error}); tests/run installs it"));
    let (stdout, stderr) = (
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr),
    );
    assert!(
        output.status.success(),
        "{command:?} failed:\n{stdout}{stderr}"
    );
    stdout.into_owned()
}

/// Writes `cert.pem` and `key.pem`, self-signed for 127.0.0.1.
pub fn make_certificate(dir: &Path) {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test \
                     -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out cert.pem";
    output(
        Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(dir),
    );
}
