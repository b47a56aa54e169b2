//! Real Redis servers, driven by `redis-cli`.
//!
//! `WEIR_REDIS_SERVER` and `WEIR_REDIS_CLI` name other programs. Nothing here needs more than 6.2.

use std::{
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

use super::process::{Process, free_port, output};

fn program(variable: &str, default: &str) -> Command {
    Command::new(std::env::var_os(variable).unwrap_or_else(|| default.into()))
}

pub struct Redis {
    pub port: u16,
    /// The port that `FREE` stood for.
    pub other_port: u16,
    pub process: Process,
    dir: TempDir,
    arguments: Vec<String>,
}

impl Redis {
    pub fn start() -> Self {
        Self::configured("")
    }

    /// `config` is lines of redis.conf, in which `FREE` stands for another free port.
    pub fn configured(config: &str) -> Self {
        Self::launch(
            &format!("save \"\"\nrepl-diskless-sync-delay 0\n{config}"),
            &[],
        )
    }

    /// It watches the master on port `master`, as `Shop`.
    pub fn sentinel(master: u16, config: &str) -> Self {
        let config = format!(
            "{config}\nsentinel monitor Shop 127.0.0.1 {master} 1\nsentinel down-after-milliseconds Shop 1000\nsentinel failover-timeout Shop 3000"
        );
        Self::launch(&config, &["--sentinel"])
    }

    fn launch(config: &str, flags: &[&str]) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let other = free_port();
        let config = config.replace(" FREE\n", &format!(" {other}\n"));
        let config = format!("bind 127.0.0.1\nport {port}\n{config}\n");
        std::fs::write(dir.path().join("redis.conf"), config).unwrap();
        let arguments: Vec<_> = ["./redis.conf"]
            .iter()
            .chain(flags)
            .map(|argument| argument.to_string())
            .collect();
        Self {
            port,
            other_port: other,
            process: Self::spawn(&dir, &arguments, port),
            dir,
            arguments,
        }
    }

    fn spawn(dir: &TempDir, arguments: &[String], port: u16) -> Process {
        let mut process = Process::spawn(
            program("WEIR_REDIS_SERVER", "redis-server")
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
        Self::configured_cluster("")
    }

    pub fn configured_cluster(config: &str) -> [Self; 3] {
        let nodes = [(); 3].map(|()| Self::cluster_node(config));
        for (index, (node, slots)) in nodes
            .iter()
            .zip([0..5_461, 5_461..10_923, 10_923..16_384])
            .enumerate()
        {
            node.add_slots(slots);
            node.cli(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        nodes[1..].iter().for_each(|node| node.meet(&nodes[0]));
        for node in &nodes {
            node.wait_until("CLUSTER INFO", "cluster_slots_ok:16384");
            node.wait_until("CLUSTER INFO", "cluster_state:ok");
        }
        nodes
    }

    /// A new Cluster node that replicates this one.
    pub fn cluster_replica(&self, config: &str) -> Self {
        let (replica, id) = (Self::cluster_node(config), self.cli("CLUSTER MYID"));
        replica.meet(self);
        replica.wait_until(&format!("CLUSTER REPLICATE {id}"), "OK");
        replica.wait_until("INFO replication", "master_link_status:up");
        // Until it knows the other masters, it has no one to ask for votes.
        replica.wait_until("CLUSTER INFO", "cluster_state:ok");
        replica
    }

    pub fn cluster_node(config: &str) -> Self {
        Self::configured(&format!("cluster-enabled yes\n{config}"))
    }

    pub fn add_slots(&self, slots: std::ops::Range<u16>) {
        let slots: String = slots.map(|slot| format!(" {slot}")).collect();
        assert_eq!(self.cli(&format!("CLUSTER ADDSLOTS{slots}")), "OK");
    }

    pub fn meet(&self, other: &Self) {
        let nodes = other.cli("CLUSTER NODES");
        let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
        let bus = own
            .split_once('@')
            .unwrap()
            .1
            .split([' ', ','])
            .next()
            .unwrap();
        self.cli(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
    }

    /// The first part of moving `slot` to `target`: its keys go, but it is still this node's.
    pub fn begin_moving(&self, slot: &str, target: &Self) {
        let [own, other] = [self, target].map(|node| node.cli("CLUSTER MYID"));
        target.wait_until(&format!("CLUSTER SETSLOT {slot} IMPORTING {own}"), "OK");
        self.wait_until(&format!("CLUSTER SETSLOT {slot} MIGRATING {other}"), "OK");
        for key in self
            .cli(&format!("CLUSTER GETKEYSINSLOT {slot} 100000"))
            .lines()
        {
            self.cli(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", target.port));
        }
    }

    pub fn finish_moving(&self, slot: &str, target: &Self) {
        let id = target.cli("CLUSTER MYID");
        for node in [target, self] {
            node.cli(&format!("CLUSTER SETSLOT {slot} NODE {id}"));
        }
    }

    pub fn is_master(&self) -> bool {
        self.cli("ROLE").starts_with("master")
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        self.cli_with(&command.split(' ').collect::<Vec<_>>())
    }

    pub fn cli_with(&self, arguments: &[&str]) -> String {
        output(self.client().args(arguments)).trim().to_owned()
    }

    fn client(&self) -> Command {
        let mut client = program("WEIR_REDIS_CLI", "redis-cli");
        client.args(["-p", &self.port.to_string()]);
        client
    }

    pub fn wait_until(&self, command: &str, expected: &str) {
        let deadline = Instant::now() + Duration::from_secs(60);
        // A call that fails is tried again, as a failover cuts off every client.
        let reply = || self.client().args(command.split(' ')).output().unwrap();
        while !String::from_utf8_lossy(&reply().stdout).contains(expected) {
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
