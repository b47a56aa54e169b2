//! Real Redis servers, driven by `redis-cli`.

use std::{
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

use super::process::{Process, free_port, output};

pub struct Redis {
    pub port: u16,
    pub process: Process,
    dir: TempDir,
    arguments: Vec<String>,
}

impl Redis {
    pub fn start() -> Self {
        Self::configured("")
    }

    /// `config` is lines of redis.conf, in which `PORT` stands for the server's port.
    pub fn configured(config: &str) -> Self {
        Self::launch(
            &format!("save \"\"\nrepl-diskless-sync-delay 0\n{config}"),
            &[],
        )
    }

    pub fn sentinel(master: &Self) -> Self {
        let config = format!(
            "sentinel monitor Shop 127.0.0.1 {} 1\nsentinel down-after-milliseconds Shop 1000\nsentinel failover-timeout Shop 3000",
            master.port
        );
        Self::launch(&config, &["--sentinel"])
    }

    fn launch(config: &str, flags: &[&str]) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let config =
            format!("bind 127.0.0.1\nport PORT\n{config}\n").replace("PORT", &port.to_string());
        std::fs::write(dir.path().join("redis.conf"), config).unwrap();
        let arguments: Vec<_> = ["./redis.conf"]
            .iter()
            .chain(flags)
            .map(|argument| argument.to_string())
            .collect();
        Self {
            port,
            process: Self::spawn(&dir, &arguments, port),
            dir,
            arguments,
        }
    }

    fn spawn(dir: &TempDir, arguments: &[String], port: u16) -> Process {
        let mut process = Process::spawn(
            Command::new("redis-server")
                .args(arguments)
                .current_dir(dir.path())
                .stdout(Stdio::null()),
        );
        process.wait_for_port(port);
        process
    }

    /// Kills the server, if it runs, and starts an empty one on the same port.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Self::spawn(&self.dir, &self.arguments, self.port);
    }

    /// Three masters that share the slots.
    pub fn cluster() -> [Self; 3] {
        let buses = [(); 3].map(|()| free_port());
        let nodes =
            buses.map(|bus| Self::configured(&format!("cluster-enabled yes\ncluster-port {bus}")));
        for (index, (node, slots)) in nodes
            .iter()
            .zip(["0 5460", "5461 10922", "10923 16383"])
            .enumerate()
        {
            node.cli(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            node.cli(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (node, bus) in nodes.iter().zip(buses).skip(1) {
            nodes[0].cli(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
        }
        nodes
            .iter()
            .for_each(|node| node.wait_until("CLUSTER INFO", "cluster_state:ok"));
        nodes
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        self.cli_with(&command.split(' ').collect::<Vec<_>>())
    }

    pub fn cli_with(&self, arguments: &[&str]) -> String {
        output(
            Command::new("redis-cli")
                .args(["-p", &self.port.to_string()])
                .args(arguments),
        )
        .trim()
        .to_owned()
    }

    pub fn wait_until(&self, command: &str, expected: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.cli(command).contains(expected) {
            assert!(
                Instant::now() < deadline,
                "{command} never showed {expected}"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub fn keys(&self) -> Vec<String> {
        self.cli("KEYS *").lines().map(str::to_owned).collect()
    }

    /// How many scripts have been called.
    pub fn script_calls(&self) -> u64 {
        let stats = self.cli("INFO commandstats");
        let lines = stats
            .lines()
            .filter(|line| line.starts_with("cmdstat_eval"));
        lines
            .map(|line| {
                line.split(['=', ','])
                    .nth(1)
                    .unwrap()
                    .parse::<u64>()
                    .unwrap()
            })
            .sum()
    }
}
