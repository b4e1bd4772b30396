//! The gateways of the mixed run, and their record of what reached them.

use std::io;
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
use crate::workspace::Workspace;

/// What each gateway offers over TLS. `None` is plain HTTP/1.1.
const KINDS: [Option<Http>; 3] = [Some(Http::Two), Some(Http::One), None];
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
    workspace: &'a Workspace,
}

impl<'a> Gateways<'a> {
    pub fn start(requests: u64, workspace: &'a Workspace) -> Result<Self> {
        let ledger = Arc::new(Ledger {
            delivered: (0..requests).map(|_| AtomicBool::new(false)).collect(),
            ..Ledger::default()
        });
        let mut gateways = Self { ledger, running: Vec::new(), workspace };
        gateways.listen([0; COUNT])?;
        Ok(gateways)
    }

    /// Route `/N` leads to gateway N. A new `generation` changes the first route and no other.
    pub fn routes(&self, generation: u64) -> String {
        let mut routes = String::from("routes:\n");
        for (index, gateway) in self.running.iter().enumerate() {
            let (scheme, tls) = match KINDS[index] {
                Some(_) => ("https", "tls: { ca_file: ca.pem }, "),
                None => ("http", ""),
            };
            let (port, generation) = (gateway.port, if index == 0 { generation } else { 0 });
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
