//! A real HAProxy, before a gateway or before the relay.

use std::process::Command;

use anyhow::Result;
use relay_bench::client::{Endpoint, Http};
use relay_bench::process::{Process, free_ports};
use relay_bench::workspace::Workspace;

use super::scene::Leg;
use crate::relay::Relay;

const DEFAULTS: &str = "defaults
    mode http
    timeout connect 30s
    timeout client 60s
    timeout server 60s
";

/// With stock settings, and HTTP/2 towards the relay. Returns the port that it listens on.
pub async fn before_gateway(gateway_port: u16, workspace: &Workspace) -> Result<(Process, u16)> {
    let [port] = free_ports()?;
    let section = format!(
        "listen front
    bind 127.0.0.1:{port} ssl crt cert-and-key.pem alpn h2
    server gateway 127.0.0.1:{gateway_port}
"
    );
    Ok((start(&section, port, workspace).await?, port))
}

/// Names each client in `X-Forwarded-For`, shares its connections among them, and never retries.
pub struct Balancer {
    _process: Process,
    /// Its own, or its log would replace the relay's.
    workspace: Workspace,
    tls_port: u16,
    plain_port: u16,
}

impl Balancer {
    pub async fn start(relay: &Relay<'_>, leg: Leg) -> Result<Self> {
        let workspace = Workspace::new()?;
        let [tls_port, plain_port] = free_ports()?;
        let relay_port = relay.endpoint(leg.http, leg.is_tls).port;
        let protocol = match (leg.http, leg.is_tls) {
            (Http::One, false) => "",
            (Http::Two, false) => "proto h2",
            (Http::One, true) => "ssl verify none alpn http/1.1",
            (Http::Two, true) => "ssl verify none alpn h2",
        };
        // Idle connections are purged soon, or the leak check would count them against the relay.
        let section = format!(
            "listen front
    bind 127.0.0.1:{tls_port} ssl crt cert-and-key.pem alpn h2,http/1.1
    bind 127.0.0.1:{plain_port}
    option forwardfor
    option abortonclose
    retries 0
    http-reuse always
    server relay 127.0.0.1:{relay_port} {protocol} pool-purge-delay 200ms
"
        );
        let process = start(&section, plain_port, &workspace).await?;
        Ok(Self { _process: process, workspace, tls_port, plain_port })
    }

    pub fn endpoint(&self, leg: Leg) -> Endpoint {
        let Leg { http, is_tls } = leg;
        if is_tls {
            Endpoint { port: self.tls_port, http, tls: Some(self.workspace.connector(http)) }
        } else {
            Endpoint { port: self.plain_port, http, tls: None }
        }
    }
}

async fn start(section: &str, port: u16, workspace: &Workspace) -> Result<Process> {
    workspace.write("haproxy.cfg", [DEFAULTS, section].concat())?;
    let mut command = Command::new("haproxy");
    command.args(["-db", "-f", "haproxy.cfg"]);
    let mut process = Process::start(command, workspace)?;
    process.wait_for_port(port).await?;
    Ok(process)
}
