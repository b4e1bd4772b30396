//! How each contender is configured and started. The templates are in `configs/`.

use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use relay_bench::client::Http;
use relay_bench::workspace::Workspace;

use super::scenario::route_path;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    Relay,
    /// The relay's binary a second time, in the rows that measure latency
    Control,
    /// Another build of the relay, named with --baseline
    Baseline,
    Nginx,
    Haproxy,
    Envoy,
}

#[derive(clap::Args)]
pub struct Binaries {
    /// The relay binary [default: a release build of this tree]
    #[arg(long, value_name = "PATH")]
    relay: Option<PathBuf>,
    /// The binary of the contender `baseline`, to measure a change
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
}

/// What a contender's config is filled in with.
pub struct Settings {
    pub listen: SocketAddrV4,
    pub gateway: SocketAddrV4,
    pub gateway_http: Http,
    pub routes: usize,
    /// The most client connections that are open at once.
    pub connections: usize,
    pub body_bytes: usize,
    pub relay_workers: usize,
    pub peer_workers: usize,
    /// None leaves the relay its default.
    pub max_memory_mib: Option<usize>,
    /// The HTTP/2 receive window of nginx and HAProxy; None leaves them their own, of 64 KiB.
    pub window_bytes: Option<usize>,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Relay => "oblivious-relay",
            Self::Control => "control",
            Self::Baseline => "baseline",
            Self::Nginx => "nginx",
            Self::Haproxy => "HAProxy",
            Self::Envoy => "Envoy",
        }
    }

    pub fn program(self, binaries: &Binaries) -> Result<PathBuf> {
        let (path, flag) = match self {
            Self::Relay | Self::Control => (&binaries.relay, "--relay"),
            Self::Baseline => (&binaries.baseline, "--baseline"),
            _ => return Ok(self.name().to_lowercase().into()),
        };
        let path = path.as_ref().with_context(|| format!("{flag} is needed"))?;
        path.canonicalize().with_context(|| format!("no relay at {flag}"))
    }

    pub fn version(self, binaries: &Binaries) -> Result<String> {
        let flag = match self {
            Self::Relay | Self::Control | Self::Baseline | Self::Envoy => "--version",
            Self::Nginx | Self::Haproxy => "-v",
        };
        let output = Command::new(self.program(binaries)?).arg(flag).output();
        let output = output.with_context(|| format!("starting {}", self.name()))?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        // Envoy prints its own path first.
        let text = text.rsplit("  version:").next().unwrap_or_default();
        let mut words = text.split([' ', '/', '\n']);
        let version = words.find(|word| word.contains('.'));
        let version = version.unwrap_or_default();
        Ok(format!("{} {version}", self.name()))
    }

    /// nginx has no HTTP/2 to gateways.
    pub fn gateway_http(self, wanted: Http) -> Http {
        match self {
            Self::Nginx => Http::One,
            _ => wanted,
        }
    }

    /// Writes the config, and returns the arguments that serve it.
    pub fn configure(self, settings: &Settings, workspace: &Workspace) -> Result<String> {
        let (template, file, arguments) = match self {
            Self::Relay | Self::Control | Self::Baseline => (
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
        let paths = (0..settings.routes).map(route_path);
        let routes: String = paths.map(|path| self.route(&path)).collect();
        // nginx allocates its connection table at the start, so it is sized for the scenario.
        let connections = settings.connections + 512;
        let gateway_options = match settings.gateway_http {
            Http::One => "http_protocol_options",
            Http::Two => "http2_protocol_options",
        };
        let buffer_bytes = settings.body_bytes.clamp(16 * 1024, 64 * 1024);
        // nginx opens a stream's window no further than this buffer has room.
        let upload_buffer_bytes = settings.window_bytes.unwrap_or(buffer_bytes);
        let max_body_mib = settings.body_bytes.div_ceil(1024 * 1024).max(8);
        let workers = match self {
            Self::Relay | Self::Control | Self::Baseline => settings.relay_workers,
            _ => settings.peer_workers,
        };
        let max_memory = settings.max_memory_mib.map(|mib| format!("max_memory: {mib}MiB"));
        let values = [
            ("@ROUTES@", routes.clone()),
            ("@ADDRESS@", settings.listen.ip().to_string()),
            ("@PORT@", settings.listen.port().to_string()),
            ("@GATEWAY_ADDRESS@", settings.gateway.ip().to_string()),
            ("@GATEWAY_PORT@", settings.gateway.port().to_string()),
            ("@GATEWAY_ALPN@", settings.gateway_http.alpn().into()),
            ("@GATEWAY_OPTIONS@", gateway_options.into()),
            ("@WORKERS@", workers.to_string()),
            ("@CONNECTIONS@", connections.to_string()),
            ("@SOCKETS@", (connections * 5 / 2).to_string()),
            ("@BUFFER_BYTES@", buffer_bytes.to_string()),
            ("@UPLOAD_BUFFER_BYTES@", upload_buffer_bytes.to_string()),
            ("@MAX_BODY_MIB@", max_body_mib.to_string()),
            ("@MAX_MEMORY@", max_memory.unwrap_or_default()),
            ("@WINDOW@", self.window_directive(settings)),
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

    fn window_directive(self, settings: &Settings) -> String {
        match (self, settings.window_bytes) {
            (Self::Nginx, Some(bytes)) => format!("http2_body_preread_size {bytes};"),
            (Self::Haproxy, Some(bytes)) => format!("tune.h2.initial-window-size {bytes}"),
            _ => String::new(),
        }
    }

    /// Every route leads to its own path on the one gateway.
    fn route(self, path: &str) -> String {
        match self {
            Self::Relay | Self::Control | Self::Baseline => format!(
                "  - {{ path: {path}, gateway: 'https://@GATEWAY_ADDRESS@:@GATEWAY_PORT@{path}', \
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
