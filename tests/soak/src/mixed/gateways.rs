//! The gateways that honest clients use. They check each request, and note it in the ledger.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::CONTENT_LENGTH;
use relay_bench::client::Http;
use relay_bench::gateway::{Answer, CHUNKED_RESPONSE_TYPE, Gateway, RESPONSE_TYPE, answer};
use relay_bench::process::Process;
use relay_bench::workspace::Workspace;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

use super::haproxy;
use super::ledger::{Ledger, Progress};
use super::message::{Arrival, Fault, Message, Role, receive};
use super::scene::GatewayKind;

const RESTART_PAUSE: Duration = Duration::from_millis(50);

/// A route of the relay's config, and where it leads.
pub struct Route {
    pub path: String,
    pub port: u16,
    pub http: Http,
    pub is_tls: bool,
}

pub struct HonestGateway {
    index: usize,
    tls: Option<TlsAcceptor>,
    ledger: Arc<Ledger>,
    /// The server; `None` in the middle of a restart.
    running: Option<Gateway>,
    port: u16,
    _haproxy: Option<Process>,
}

impl HonestGateway {
    pub async fn start(
        index: usize,
        ledger: Arc<Ledger>,
        workspace: &Workspace,
    ) -> Result<(Self, Route)> {
        let kind = ledger.scene.gateways[index];
        let (http, tls) = match kind {
            GatewayKind::Http2Tls => (Http::Two, Some(workspace.acceptor(Http::Two))),
            GatewayKind::Http1Tls => (Http::One, Some(workspace.acceptor(Http::One))),
            GatewayKind::Http1Plain => (Http::One, None),
            GatewayKind::BehindHaproxy => (Http::Two, None),
        };
        let mut gateway = Self { index, tls, ledger, running: None, port: 0, _haproxy: None };
        gateway.listen()?;
        let is_tls = kind != GatewayKind::Http1Plain;
        let mut route = Route { path: format!("/{index}"), port: gateway.port, http, is_tls };
        if kind == GatewayKind::BehindHaproxy {
            let (process, port) = haproxy::before_gateway(gateway.port, workspace).await?;
            gateway._haproxy = Some(process);
            route.port = port;
        }
        Ok((gateway, route))
    }

    /// Announces the end, as a gateway does before a graceful restart.
    pub async fn drain(&self) {
        if let Some(running) = &self.running {
            running.drain();
        }
        sleep(RESTART_PAUSE).await;
    }

    /// Cuts every connection, and listens again.
    pub async fn restart(&mut self) -> Result<()> {
        self.running = None;
        // The old listener closes in the background, so its port may not be free at once.
        for _ in 0..100 {
            sleep(RESTART_PAUSE).await;
            if self.listen().is_ok() {
                return Ok(());
            }
        }
        self.listen()
    }

    fn listen(&mut self) -> Result<()> {
        let route = self.index;
        let ledger = self.ledger.clone();
        let running = Gateway::start(self.port, self.tls.clone(), move |request| {
            // hyper would drop the handler with its connection, and the record with it.
            let handling = tokio::spawn(handle(request, route, ledger.clone()));
            async { handling.await? }
        })?;
        self.port = running.port;
        self.running = Some(running);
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
    let message = match ledger.message(number) {
        Some(message) if message.route == route => message,
        _ => return refuse(&ledger.wrong),
    };
    ledger.note_arrival(number);
    match message.request.judge(&received) {
        Arrival::Intact => ledger.advance(number, Progress::Delivered),
        Arrival::Cut => return refuse(&ledger.cut),
        Arrival::FalselyComplete => return refuse(&ledger.falsely_complete),
        Arrival::Wrong => return refuse(&ledger.wrong),
    }
    if message.role == Role::Payment {
        ledger.released().await;
    }
    respond(&message, &ledger)
}

fn respond(message: &Message, ledger: &Ledger) -> Answer {
    let body = match message.fault {
        Some(Fault::NoResponse) => return Err(io::Error::other("reset on purpose")),
        Some(Fault::CutResponse) => message.response.cut_body(|| ()),
        Some(Fault::AbandonedDownload) => {
            let token = ledger.endless_answers.clone();
            let keep_token = move |frame| {
                let _token = &token;
                frame
            };
            message.response.stalled_body().map_frame(keep_token).boxed_unsync()
        }
        _ => message.response.body(),
    };
    let content_type = if message.is_chunked { CHUNKED_RESPONSE_TYPE } else { RESPONSE_TYPE };
    let mut response = answer(content_type, body)?;
    *response.status_mut() = message.status;
    if let Some(length) = message.response.declared_length() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    ledger.advance(message.number, Progress::AnswerBegun);
    Ok(response)
}
