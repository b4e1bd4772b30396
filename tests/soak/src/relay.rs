//! The relay under soak: a TLS listener, a plain one and the admin port.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::BodyExt;
use nix::sys::signal::{Signal, kill};
use relay_bench::client::{Endpoint, Http, whole};
use relay_bench::process::{Process, free_ports};
use relay_bench::workspace::Workspace;
use tokio::time::sleep;

pub struct Relay<'a> {
    pub process: Process,
    workspace: &'a Workspace,
    ports: [u16; 3],
}

impl<'a> Relay<'a> {
    /// `settings` is the config, less the listeners and the log.
    pub async fn start(program: &Path, workspace: &'a Workspace, settings: &str) -> Result<Self> {
        let ports = free_ports()?;
        write_config(workspace, ports, settings)?;
        let process = launch(program, workspace, ports).await?;
        Ok(Self { process, workspace, ports })
    }

    /// Sends one SIGTERM, and waits until the relay has drained and gone.
    pub async fn terminate(&self) -> Result<()> {
        let started = Instant::now();
        kill(self.process.pid(), Signal::SIGTERM)?;
        // A process that has exited has no resident memory to report.
        while self.resident_mib().is_ok() {
            let in_time = started.elapsed() < Duration::from_secs(20);
            ensure!(in_time, "no exit:\n{}", self.process.log_tail());
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Starts a new process with the same config and ports, after `terminate`.
    pub async fn start_again(&mut self, program: &Path) -> Result<()> {
        self.process.stop().await?;
        self.process = launch(program, self.workspace, self.ports).await?;
        Ok(())
    }

    pub async fn reload(&self, settings: &str) -> Result<()> {
        let reloads = || self.process.log().matches(r#""reloaded""#).count();
        let (before, started) = (reloads(), Instant::now());
        write_config(self.workspace, self.ports, settings)?;
        kill(self.process.pid(), Signal::SIGHUP)?;
        while reloads() == before {
            let in_time = started.elapsed() < Duration::from_secs(10);
            ensure!(in_time, "no reload:\n{}", self.process.log_tail());
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    pub fn endpoint(&self, http: Http, is_tls: bool) -> Endpoint {
        let [tls_port, plain_port, _] = self.ports;
        Endpoint {
            port: if is_tls { tls_port } else { plain_port },
            http,
            tls: is_tls.then(|| self.workspace.connector(http)),
        }
    }

    pub fn listener_ports(&self) -> &[u16] {
        &self.ports[..2]
    }

    pub fn resident_mib(&self) -> Result<f64> {
        Ok(self.process.resident_kib()? / 1024.0)
    }

    /// The value of a metric that has no labels.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let [_, _, port] = self.ports;
        let admin = Endpoint { port, ..self.endpoint(Http::One, false) };
        let connection = admin.connect().await?;
        let request = connection.request("/metrics").body(whole(Bytes::new()))?;
        let page = connection.send(request).await?.collect().await?.to_bytes();
        let mut lines = str::from_utf8(&page)?.lines();
        let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("no {name}"))?.parse()?)
    }
}

async fn launch(program: &Path, workspace: &Workspace, ports: [u16; 3]) -> Result<Process> {
    let mut command = Command::new(program);
    command.args(["serve", "--config", "relay.yaml"]);
    let mut process = Process::start(command, workspace)?;
    for port in ports {
        process.wait_for_port(port).await?;
    }
    Ok(process)
}

fn write_config(workspace: &Workspace, [tls, plain, admin]: [u16; 3], rest: &str) -> Result<()> {
    let config = format!(
        "listen:
  - {{ address: '127.0.0.1:{tls}', tls: {{ cert_file: cert.pem, key_file: key.pem }} }}
  - {{ address: '127.0.0.1:{plain}' }}
admin: {{ address: '127.0.0.1:{admin}' }}
log: {{ format: json }}
{rest}
"
    );
    workspace.write("relay.yaml", config).map(drop)
}
