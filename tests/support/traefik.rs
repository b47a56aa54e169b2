//! A real Traefik.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::{http::fetch, process::Process};

pub struct Traefik {
    _process: Process,
    _dir: TempDir,
}

impl Traefik {
    /// `settings` is its static configuration, which listens on `port` and names `routes` as `traefik.yml`.
    pub async fn start(settings: &str, routes: &str, port: u16) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("static.yml"), settings).unwrap();
        fs::write(dir.path().join("traefik.yml"), routes).unwrap();
        let mut command = Command::new("traefik");
        let mut process = Process::spawn(command.arg("--configFile=static.yml").current_dir(&dir));
        process.wait_for_port(port);
        let url = format!("http://127.0.0.1:{port}/");
        super::eventually("it has its routes", async || {
            fetch(&url, &[]).await.status != 404
        })
        .await;
        Self {
            _process: process,
            _dir: dir,
        }
    }
}
