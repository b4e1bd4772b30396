//! One honest request and what came back, as its client saw it.

use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use hyper::{Response, StatusCode};
use relay_bench::client::{CHUNKED_REQUEST_TYPE, Connection, Endpoint, REQUEST_TYPE};
use tokio::time::timeout;

use super::link;
use super::message::{Arrival, Fault, Message, Role, receive};

const CONNECT_TIME_LIMIT: Duration = Duration::from_secs(10);
const ANSWER_TIME_LIMIT: Duration = Duration::from_secs(30);
/// Longer than the gateways hold a payment, and shorter than HAProxy waits.
const PAYMENT_TIME_LIMIT: Duration = Duration::from_secs(55);

#[derive(Clone, Debug)]
pub enum Outcome {
    Intact,
    Wrong,
    FalselyComplete,
    /// The gateway's status came, and then the body broke off.
    CutAnswer,
    /// The client left on purpose once the status had come.
    Abandoned,
    /// The relay made the answer itself.
    RelayStatus {
        status: StatusCode,
        cause: String,
        has_retry_after: bool,
    },
    /// The HAProxy before a gateway made the answer.
    GatewayDown,
    /// A close, a reset, or the page that the balancer makes of either. It holds the details.
    NoStatus(String),
    LeftHanging,
}

/// An honest client's connection.
pub struct Line {
    connection: Connection,
    /// A second handle on the socket, for closing it behind hyper's back; `None` if not wanted.
    cord: Option<Arc<TcpStream>>,
    was_told_to_close: AtomicBool,
}

impl Line {
    pub async fn open(endpoint: &Endpoint, source: Ipv4Addr, role: Role) -> Result<Self> {
        let opening = async {
            let socket = endpoint.dial_from(source).await?;
            let mut cord = None;
            // Thousands of payments cannot spare a second descriptor each.
            if role == Role::Traffic {
                cord = Some(Arc::new(socket.as_fd().try_clone_to_owned()?.into()));
            }
            let connection = match role {
                Role::Phone => endpoint.handshake(link::far_from(socket)).await?,
                _ => endpoint.handshake(socket).await?,
            };
            Ok(Self { connection, cord, was_told_to_close: AtomicBool::new(false) })
        };
        timeout(CONNECT_TIME_LIMIT, opening).await?
    }

    pub fn was_told_to_close(&self) -> bool {
        self.was_told_to_close.load(Relaxed) || self.connection.has_gone_away()
    }

    pub async fn exchange(&self, message: &Message) -> Outcome {
        let limit = match message.role {
            Role::Payment => PAYMENT_TIME_LIMIT,
            Role::Traffic | Role::Phone | Role::Newcomer => ANSWER_TIME_LIMIT,
        };
        let exchanging = async {
            match self.send(message).await {
                Ok(response) => read(response, message).await,
                Err(error) => Outcome::NoStatus(format!("{error:#}")),
            }
        };
        timeout(limit, exchanging).await.unwrap_or(Outcome::LeftHanging)
    }

    async fn send(&self, message: &Message) -> Result<Response<Incoming>> {
        let content_type = if message.is_chunked { CHUNKED_REQUEST_TYPE } else { REQUEST_TYPE };
        let mut head = self.connection.post(&format!("/{}", message.route), content_type);
        if let Some(length) = message.request.declared_length() {
            head = head.header(CONTENT_LENGTH, length);
        }
        let cord = self.cord.clone();
        let hang_up = move || {
            if let Some(cord) = cord {
                let _ = cord.shutdown(Shutdown::Both);
            }
        };
        let body = match message.fault {
            Some(Fault::AbortedUpload) => message.request.cut_body(|| ()),
            Some(Fault::HangUp) => message.request.cut_body(hang_up),
            _ if message.pauses => message.request.pausing_body(),
            _ => message.request.body(),
        };
        let response = self.connection.send(head.body(body)?).await?;
        if response.headers().get(CONNECTION).is_some_and(|value| value == "close") {
            self.was_told_to_close.store(true, Relaxed);
        }
        Ok(response)
    }
}

async fn read(response: Response<Incoming>, message: &Message) -> Outcome {
    let (head, body) = response.into_parts();
    if head.headers.contains_key("proxy-status") {
        return Outcome::RelayStatus {
            status: head.status,
            cause: cause_in(&receive(body).await.bytes).unwrap_or_default(),
            has_retry_after: head.headers.contains_key(RETRY_AFTER),
        };
    }
    let has = |name, value| head.headers.get(name).is_some_and(|found| found == value);
    if has(CONTENT_TYPE, "text/html") {
        // The relay adds this to all that crosses it, and HAProxy's own pages say `no-cache`.
        if has(CACHE_CONTROL, "no-store") {
            return Outcome::GatewayDown;
        }
        return Outcome::NoStatus(format!("{} from the balancer", head.status));
    }
    if head.status != message.status {
        return Outcome::Wrong;
    }
    if message.fault == Some(Fault::AbandonedDownload) {
        return Outcome::Abandoned;
    }
    match message.response.judge(&receive(body).await) {
        Arrival::Intact => Outcome::Intact,
        Arrival::Cut => Outcome::CutAnswer,
        Arrival::FalselyComplete => Outcome::FalselyComplete,
        Arrival::Wrong => Outcome::Wrong,
    }
}

fn cause_in(problem: &[u8]) -> Option<String> {
    let (_, rest) = str::from_utf8(problem).ok()?.split_once(r#""cause":""#)?;
    let (cause, _) = rest.split_once('"')?;
    Some(cause.into())
}
