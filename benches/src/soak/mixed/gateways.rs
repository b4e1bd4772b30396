//! The gateways of the mixed run, and their record of what reached them.

use std::io;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::CONTENT_LENGTH;
use tokio::time::sleep;

use super::message::{Arrival, Fault, Message, receive};
use crate::client::Http;
use crate::gateway::{Answer, CHUNKED_RESPONSE_TYPE, Gateway, RESPONSE_TYPE, answer};
use crate::process::{Process, free_ports};
use crate::workspace::Workspace;

/// What each gateway offers over TLS. `None` is plain HTTP/1.1. HAProxy stands before the last.
const KINDS: [Option<Http>; 4] = [Some(Http::Two), Some(Http::One), None, None];
pub const COUNT: usize = KINDS.len();

/// Outlives restarts, so that a request that is sent again after one is noticed.
#[derive(Default)]
pub struct Ledger {
    delivered: Vec<AtomicBool>,
    pub duplicates: AtomicU64,
    pub wrong: AtomicU64,
    pub falsely_complete: AtomicU64,
    pub cut: AtomicU64,
}

pub struct Gateways<'a> {
    pub ledger: Arc<Ledger>,
    running: Vec<Gateway>,
    haproxy: Option<(Process, u16)>,
    workspace: &'a Workspace,
}

impl<'a> Gateways<'a> {
    pub async fn start(requests: u64, workspace: &'a Workspace) -> Result<Self> {
        let ledger = Arc::new(Ledger {
            delivered: (0..requests).map(|_| AtomicBool::new(false)).collect(),
            ..Ledger::default()
        });
        let mut gateways = Self { ledger, running: Vec::new(), haproxy: None, workspace };
        gateways.listen([0; COUNT])?;
        gateways.haproxy = Some(start_haproxy(gateways.running[COUNT - 1].port, workspace).await?);
        Ok(gateways)
    }

    /// The ports that the relay connects to.
    pub fn ports(&self) -> Vec<u16> {
        let direct = self.running[..COUNT - 1].iter().map(|gateway| gateway.port);
        direct.chain(self.haproxy.as_ref().map(|(_, port)| *port)).collect()
    }

    /// Route `/N` leads to gateway N. A new `generation` changes the first route and no other.
    pub fn routes(&self, generation: u64) -> String {
        let mut routes = String::from("routes:\n");
        for (index, port) in self.ports().into_iter().enumerate() {
            let (scheme, tls) = match KINDS[index].is_some() || index == COUNT - 1 {
                true => ("https", "tls: { ca_file: ca.pem }, "),
                false => ("http", ""),
            };
            let generation = if index == 0 { generation } else { 0 };
            routes += &format!(
                "  - {{ path: /{index}, gateway: '{scheme}://127.0.0.1:{port}/', {tls}\
                 headers: {{ x-generation: '{generation}' }} }}\n"
            );
        }
        routes
    }

    pub async fn restart(&mut self, gracefully: bool) -> Result<()> {
        const PAUSE: Duration = Duration::from_millis(50);
        if gracefully {
            self.running.iter().for_each(Gateway::drain);
            sleep(PAUSE).await;
        }
        let ports = std::array::from_fn(|index| self.running[index].port);
        self.running.clear();
        // The old listeners close in the background, so their ports may not be free at once.
        for _ in 0..100 {
            sleep(PAUSE).await;
            if self.listen(ports).is_ok() {
                return Ok(());
            }
        }
        self.listen(ports)
    }

    fn listen(&mut self, ports: [u16; COUNT]) -> Result<()> {
        let started = ports.into_iter().enumerate().map(|(route, port)| {
            let tls = KINDS[route].map(|http| self.workspace.acceptor(http));
            let ledger = self.ledger.clone();
            Gateway::start(port, tls, move |request| {
                // hyper would drop the handler with its connection, and the record with it.
                let handling = tokio::spawn(handle(request, route, ledger.clone()));
                async { handling.await? }
            })
        });
        self.running = started.collect::<Result<_>>()?;
        Ok(())
    }
}

/// With stock settings, and HTTP/2 towards the relay.
async fn start_haproxy(gateway_port: u16, workspace: &Workspace) -> Result<(Process, u16)> {
    let [port] = free_ports()?;
    let config = format!(
        "defaults
    mode http
    timeout connect 30s
    timeout client 60s
    timeout server 60s
listen front
    bind 127.0.0.1:{port} ssl crt cert-and-key.pem alpn h2
    server gateway 127.0.0.1:{gateway_port}
"
    );
    workspace.write("haproxy.cfg", config)?;
    let mut command = Command::new("haproxy");
    command.args(["-db", "-f", "haproxy.cfg"]);
    let mut process = Process::start(command, workspace)?;
    process.wait_for_port(port).await?;
    Ok((process, port))
}

async fn handle(request: Request<Incoming>, route: usize, ledger: Arc<Ledger>) -> Answer {
    let refuse = |counter: &AtomicU64| {
        counter.fetch_add(1, Relaxed);
        Err(io::Error::other("not an intact request"))
    };
    let received = receive(request.into_body()).await;
    let number = match Message::number_in(&received.bytes) {
        Some(number) => number,
        None if received.ended_cleanly => return refuse(&ledger.falsely_complete),
        None => return refuse(&ledger.cut),
    };
    let message = Message::new(number);
    let delivered = ledger.delivered.get(number as usize);
    let Some(delivered) = delivered.filter(|_| message.route == route) else {
        return refuse(&ledger.wrong);
    };
    if delivered.swap(true, Relaxed) {
        ledger.duplicates.fetch_add(1, Relaxed);
    }
    match message.request.judge(&received) {
        Arrival::Intact => respond(&message),
        Arrival::Cut => refuse(&ledger.cut),
        Arrival::FalselyComplete => refuse(&ledger.falsely_complete),
        Arrival::Wrong => refuse(&ledger.wrong),
    }
}

fn respond(message: &Message) -> Answer {
    let body = match message.fault {
        Some(Fault::NoResponse) => return Err(io::Error::other("reset on purpose")),
        Some(Fault::CutResponse) => message.response.cut_body(|| ()),
        // It never ends, so a relay that does not cancel it is left holding a descriptor.
        Some(Fault::AbandonedDownload) => message.response.stalled_body(),
        _ => message.response.body(),
    };
    let content_type = match message.is_chunked {
        true => CHUNKED_RESPONSE_TYPE,
        false => RESPONSE_TYPE,
    };
    let mut response = answer(content_type, body)?;
    *response.status_mut() = message.status;
    if let Some(length) = message.response.declared_length() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    Ok(response)
}
