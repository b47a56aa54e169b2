//! A real Envoy, with one worker.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::process::Process;

pub struct Envoy {
    pub process: Process,
    _dir: TempDir,
}

impl Envoy {
    /// `config` is its YAML, and listens on `port`.
    pub fn start(config: &str, port: u16) -> Self {
        Self::launch(Command::new("envoy"), config, port)
    }

    /// `command` runs Envoy with the arguments that are added to it.
    pub fn launch(mut command: Command, config: &str, port: u16) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("envoy.yaml"), config).unwrap();
        let mut process = Process::spawn(
            command
                .args([
                    "--concurrency",
                    "1",
                    "--disable-hot-restart",
                    "--log-level",
                    "error",
                ])
                .args(["--config-path", "envoy.yaml"])
                .current_dir(dir.path()),
        );
        process.wait_for_port(port);
        Self { process, _dir: dir }
    }

    /// A configuration that sends all requests on `port` to `origin`, through `filters`. Those and the
    /// further fields of the `cluster` are YAML on one line, each with a comma after it.
    pub fn proxy(port: u16, origin: u16, filters: &str, cluster: &str) -> String {
        const TYPE: &str = "'@type': type.googleapis.com/envoy.extensions.filters";
        format!(
            "static_resources:
  listeners:
  - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
    filter_chains:
    - filters:
      - name: http
        typed_config:
          {TYPE}.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: test
          use_remote_address: true
          generate_request_id: false
          route_config:
            virtual_hosts:
            - {{name: all, domains: ['*'], routes: [{{match: {{prefix: /}}, route: {{cluster: origin}}}}]}}
          http_filters: [{filters} {{name: router, typed_config: {{{TYPE}.http.router.v3.Router}}}}]
  clusters:
  - {{name: origin, {cluster} load_assignment: {{cluster_name: origin, endpoints: [{{lb_endpoints: [
      {{endpoint: {{address: {{socket_address: {{address: 127.0.0.1, port_value: {origin}}}}}}}}}]}}]}}}}
"
        )
    }
}
