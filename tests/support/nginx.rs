//! A real nginx, as one process.

use std::process::Command;

use tempfile::TempDir;

use super::process::Process;

pub struct Nginx {
    pub process: Process,
    _dir: TempDir,
}

impl Nginx {
    /// `http` is the inside of the `http` block, and listens on `port`.
    pub fn start(http: &str, port: u16) -> Self {
        let dir = TempDir::new().unwrap();
        let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr crit;
             events {{ worker_connections 4096; }}
             http {{ access_log off; {} {http} }}",
            temp_paths.concat()
        );
        std::fs::write(dir.path().join("nginx.conf"), config).unwrap();
        let mut process = Process::spawn(
            Command::new("nginx")
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(dir.path()),
        );
        process.wait_for_port(port);
        Self { process, _dir: dir }
    }
}
