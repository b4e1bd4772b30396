//! How each contender is configured and started. The templates are in `configs/`.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::Options;
use super::scenario::{Scenario, route_path};
use crate::client::Http;
use crate::workspace::Workspace;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    Relay,
    /// Another build of the relay, named with --baseline
    Baseline,
    Nginx,
    Haproxy,
    Envoy,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Relay => "oblivious-relay",
            Self::Baseline => "baseline",
            Self::Nginx => "nginx",
            Self::Haproxy => "HAProxy",
            Self::Envoy => "Envoy",
        }
    }

    pub fn program(self, options: &Options) -> Result<PathBuf> {
        let (path, flag) = match self {
            Self::Relay => (&options.relay, "--relay"),
            Self::Baseline => (&options.baseline, "--baseline"),
            _ => return Ok(self.name().to_lowercase().into()),
        };
        let path = path.as_ref().with_context(|| format!("{flag} is needed"))?;
        path.canonicalize().with_context(|| format!("no relay at {flag}"))
    }

    pub fn version(self, options: &Options) -> Result<String> {
        let flag = match self {
            Self::Relay | Self::Baseline | Self::Envoy => "--version",
            Self::Nginx | Self::Haproxy => "-v",
        };
        let output = Command::new(self.program(options)?).arg(flag).output();
        let output = output.with_context(|| format!("starting {}", self.name()))?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        // Envoy prints its own path first.
        let text = text.rsplit("  version:").next().unwrap_or_default();
        let mut words = text.split([' ', '/', '\n']);
        let version = words.find(|word| word.contains('.'));
        let version = version.unwrap_or_default();
        Ok(format!("{} {version}", self.name()))
    }

    pub fn gateway_http(self, scenario: &Scenario) -> Http {
        match self {
            Self::Nginx => Http::One,
            _ => scenario.gateway_http,
        }
    }

    /// Writes the config, and returns the arguments that serve it.
    pub fn configure(
        self,
        scenario: &Scenario,
        options: &Options,
        port: u16,
        gateway_port: u16,
        workspace: &Workspace,
    ) -> Result<String> {
        let (template, file, arguments) = match self {
            Self::Relay | Self::Baseline => (
                include_str!("../../configs/relay.yaml"),
                "relay.yaml",
                "serve --config relay.yaml",
            ),
            Self::Nginx => (
                include_str!("../../configs/nginx.conf"),
                "nginx.conf",
                "-e stderr -p . -c nginx.conf",
            ),
            Self::Haproxy => {
                (include_str!("../../configs/haproxy.cfg"), "haproxy.cfg", "-db -f haproxy.cfg")
            }
            Self::Envoy => (
                include_str!("../../configs/envoy.yaml"),
                "envoy.yaml",
                "-c envoy.yaml -l warn --disable-hot-restart --concurrency @WORKERS@",
            ),
        };
        let paths = (0..scenario.routes).map(route_path);
        let routes: String = paths.map(|path| self.route(&path)).collect();
        // nginx allocates its connection table at the start, so it is sized for the scenario.
        let connections = scenario.peak_connections() + 512;
        let gateway_options = match scenario.gateway_http {
            Http::One => "http_protocol_options",
            Http::Two => "http2_protocol_options",
        };
        let buffer_bytes = scenario.body_bytes.clamp(16 * 1024, 64 * 1024);
        let workers = match self {
            Self::Relay | Self::Baseline => options.workers.get(),
            _ => scenario.cores,
        };
        let values = [
            ("@ROUTES@", routes.clone()),
            ("@PORT@", port.to_string()),
            ("@GATEWAY_PORT@", gateway_port.to_string()),
            ("@GATEWAY_ALPN@", scenario.gateway_http.alpn().into()),
            ("@GATEWAY_OPTIONS@", gateway_options.into()),
            ("@WORKERS@", workers.to_string()),
            ("@CONNECTIONS@", connections.to_string()),
            ("@SOCKETS@", (connections * 5 / 2).to_string()),
            ("@BUFFER_BYTES@", buffer_bytes.to_string()),
        ];
        let fill = |text: &str| {
            let replace = |text: String, (name, value): &(&str, String)| text.replace(name, value);
            values.iter().fold(text.to_owned(), replace)
        };
        workspace.write(file, fill(template))?;
        if self == Self::Haproxy {
            workspace.write("paths.txt", routes)?;
        }
        Ok(fill(arguments))
    }

    /// Every route leads to its own path on the one gateway.
    fn route(self, path: &str) -> String {
        match self {
            Self::Relay | Self::Baseline => format!(
                "  - {{ path: {path}, gateway: 'https://127.0.0.1:@GATEWAY_PORT@{path}', \
                 tls: {{ ca_file: ca.pem }} }}\n"
            ),
            Self::Nginx => format!("location = {path} {{ proxy_pass https://gateway; }}\n"),
            Self::Haproxy => format!("{path}\n"),
            Self::Envoy => format!(
                "'{path}': {{ action: {{ name: route, typed_config: {{ \
                 '@type': type.googleapis.com/envoy.config.route.v3.Route, match: {{ prefix: / }}, \
                 route: {{ cluster: gateway, timeout: 180s }} }} }} }}, "
            ),
        }
    }
}
