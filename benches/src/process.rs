//! A server under test: starting it, and reading its CPU time, memory and descriptors.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::workspace::Workspace;

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Process {
    child: Child,
    log_file: PathBuf,
}

impl Process {
    pub fn start(mut command: Command, workspace: &Workspace) -> Result<Self> {
        let log_file = workspace.write("server.log", "")?;
        let log = File::options().append(true).open(&log_file)?;
        let child = command
            .current_dir(workspace.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("starting {command:?}"))?;
        Ok(Self { child, log_file })
    }

    pub async fn wait_for_port(&mut self, port: u16) -> Result<()> {
        let started = Instant::now();
        while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_err() {
            if self.child.try_wait()?.is_some() || started.elapsed() > PATIENCE {
                bail!("the server did not start:\n{}", self.log_tail());
            }
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log_file).unwrap_or_default()
    }

    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        for pid in self.workers().into_iter().chain([self.pid()]) {
            let _ = kill(pid, signal);
        }
    }

    /// Lets it end by itself, which a drop does not.
    pub async fn stop(&mut self) -> Result<()> {
        self.signal(Signal::SIGTERM);
        self.signal(Signal::SIGCONT);
        let started = Instant::now();
        while self.child.try_wait()?.is_none() {
            ensure!(started.elapsed() < PATIENCE, "the server did not stop");
            sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    /// User and kernel time of all threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let time_of = |pid| Ok(Duration::from(clock_getcpuclockid(pid)?.now()?));
        self.workers().into_iter().map(time_of).sum()
    }

    pub fn resident_kib(&self) -> Result<f64> {
        self.status_kib("VmRSS:")
    }

    /// The most that was resident since the start, or since `reset_peak`.
    pub fn peak_resident_kib(&self) -> Result<f64> {
        self.status_kib("VmHWM:")
    }

    pub fn reset_peak(&self) -> Result<()> {
        Ok(fs::write(format!("/proc/{}/clear_refs", self.pid()), "5")?)
    }

    pub fn descriptors(&self) -> Result<usize> {
        let count_of = |pid| Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.count());
        self.workers().into_iter().map(count_of).sum()
    }

    fn status_kib(&self, field: &str) -> Result<f64> {
        let kib_of = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let (_, rest) = status.split_once(field).context("the server has exited")?;
            Ok(rest.split_whitespace().next().unwrap_or("").parse::<f64>()?)
        };
        self.workers().into_iter().map(kib_of).sum()
    }

    /// The processes that serve. nginx's master is left out: it does no work, and its pages
    /// would be counted twice.
    fn workers(&self) -> Vec<Pid> {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid()));
        let children: Vec<_> = children
            .unwrap_or_default()
            .split_whitespace()
            .filter_map(|pid| pid.parse().ok().map(Pid::from_raw))
            .collect();
        if children.is_empty() {
            return vec![self.pid()];
        }
        children
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let workers = self.workers();
            // The master goes first, or it would replace its workers.
            let _ = self.child.kill();
            for worker in workers {
                let _ = kill(worker, Signal::SIGKILL);
            }
            let _ = self.child.wait();
        }
    }
}

/// Distinct ports, for servers that cannot report which ones they were given.
pub fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let listeners = (0..N).map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let listeners = listeners.collect::<Result<Vec<_>, _>>()?;
    let mut ports = [0; N];
    for (port, listener) in ports.iter_mut().zip(&listeners) {
        *port = listener.local_addr()?.port();
    }
    Ok(ports)
}
