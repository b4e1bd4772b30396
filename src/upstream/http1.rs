//! One HTTP/1.1 connection to a gateway.
//!
//! hyper runs the connection in a task of its own, and it carries one request at a time.
//!
//! Promise 5: a request counts as unprocessed only if hyper wrote none of it. A close after that
//! proves nothing, so a connection that the server may be about to close gets no request.
//! `idle.rs` says how that is known.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use http::{HeaderMap, Request, Response, header::TRANSFER_ENCODING};
use hyper::client::conn::{
    TrySendError,
    http1::{Builder, SendRequest},
};
use hyper_util::rt::TokioIo;
use tokio::{
    task::AbortHandle,
    time::{Instant, sleep},
};

use super::{
    RequestHead,
    idle::{IdleClock, IdleTimeout, safe_part},
    send_error::{Rejection, SendError},
    tls_error::tls_failure,
    upload::Upload,
};
use crate::{
    body::IncomingBody,
    bounds::SEND_BUFFER,
    config::Transport,
    failure::UpstreamError,
    net::{kernel_socket::KernelSocket, stream::Stream},
    telemetry::{GaugeGuard, METRICS},
};

/// How long a connection may be idle, unless the settings say. It covers a pause of a minute, and
/// stays under the 75 s of nginx.
const MAX_IDLE: Duration = Duration::from_secs(70);

pub struct Connection {
    sender: SendRequest<Box<Upload>>,
    /// The task in which hyper runs the connection.
    task: AbortHandle,
    socket: Weak<KernelSocket>,
    /// How long it may be idle: by the settings, or less if the server announces less.
    max_idle: Duration,
    /// When the head of the latest answer arrived, or else when the connection was opened. The
    /// gateway may be done long before a slow client is, so idleness counts from here.
    answered_at: Instant,
    clock: Arc<IdleClock>,
    /// When it becomes too old for new requests.
    retires: Instant,
}

impl Connection {
    pub async fn start(
        stream: Stream,
        transport: &Transport,
        idle_timeout: &IdleTimeout,
    ) -> Result<Self, UpstreamError> {
        let socket = Arc::downgrade(stream.socket().kernel());
        let handshake = Builder::new().max_buf_size(SEND_BUFFER).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.await.map_err(|error| failure(&error))?;
        let now = Instant::now();
        let clock = Arc::new(idle_timeout.clock(now));
        let weak_clock = Arc::downgrade(&clock);
        let task = tokio::spawn(async move {
            let _open = GaugeGuard::new(&METRICS.gateway_connections);
            // Its errors reach the request under way, if there is one.
            let _ = connection.await;
            // If we closed the connection, the clock is gone by now.
            if let Some(clock) = weak_clock.upgrade() {
                clock.note_closed_by_server(Instant::now());
            }
        });
        Ok(Self {
            sender,
            task: task.abort_handle(),
            socket,
            max_idle: transport.idle.unwrap_or(MAX_IDLE),
            answered_at: now,
            clock,
            retires: now + transport.max_age,
        })
    }

    /// Sends a request, and waits for the head of its answer.
    pub async fn send(
        &mut self,
        head: &RequestHead<'_>,
        upload: Box<Upload>,
    ) -> Result<Response<IncomingBody>, SendError> {
        upload.progress.set_gateway_socket(self.socket.clone());
        let request = head.for_http1(upload);

        let sent_at = Instant::now();
        let was_idle = self.clock.stop(sent_at);
        let sent = self.sender.try_send_request(request).await;
        let response = sent.map_err(|error| self.send_failed(error, was_idle))?;
        if response.status().is_informational() || has_other_transfer_coding(response.headers()) {
            return Err(SendError::MaybeProcessed(UpstreamError::Protocol));
        }

        if let Some(announced) = announced_idle(response.headers()) {
            self.max_idle = self.max_idle.min(safe_part(announced));
        }
        self.answered_at = Instant::now();
        self.clock.note_answered_in(self.answered_at - sent_at);

        Ok(response.map(IncomingBody::http1))
    }

    /// Waits for as long as a request might cross the server's close. Gives the connection back,
    /// or `None` if that close came.
    pub async fn outwait_close(self) -> Option<Self> {
        let Some(wait) = self.clock.doubtful_for(Instant::now()) else { return Some(self) };
        // Boxed, so that the future of every request does not hold room for a timer.
        Box::pin(sleep(wait)).await;
        if self.sender.is_closed() {
            return None;
        }
        self.clock.note_still_open(Instant::now());
        Some(self)
    }

    /// Resolves when the request has been written in full, or the connection has ended.
    pub async fn finish(&mut self) {
        let _ = self.sender.ready().await;
    }

    /// Readies the connection to wait in the pool. `None` if it has closed.
    pub fn into_idle(self) -> Option<Self> {
        if self.sender.is_closed() {
            return None;
        }
        self.clock.restart(Instant::now());
        Some(self)
    }

    pub fn clock(&self) -> &IdleClock {
        &self.clock
    }

    /// Whether it is worth keeping: open, not idle for too long, and not too old.
    pub fn is_fresh(&self, now: Instant) -> bool {
        now - self.answered_at < self.max_idle && now < self.retires && !self.sender.is_closed()
    }

    /// Whether it may get a request now.
    pub fn is_usable(&self, now: Instant) -> bool {
        self.is_fresh(now) && self.sender.is_ready() && self.clock.allows(now - self.answered_at)
    }

    /// Decides whether a request that failed may have been processed. Unless the fault was on our
    /// side, it also notes that the server closed a connection after it `was_idle` for so long.
    fn send_failed(
        &self,
        mut error: TrySendError<Request<Box<Upload>>>,
        was_idle: Duration,
    ) -> SendError {
        let failure = failure(error.error());
        if !error.error().is_user() {
            self.clock.note_closed_after(was_idle);
        }
        // hyper hands a request back only if it wrote none of it.
        match error.take_message() {
            Some(request) => SendError::Unprocessed {
                upload: request.into_body(),
                failure,
                rejection: Rejection::Incidental,
            },
            None => SendError::MaybeProcessed(failure),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // An idle connection closes politely by itself. A busy one is cut.
        if !self.sender.is_ready() {
            self.task.abort();
        }
    }
}

/// Whether there is any transfer coding but a single `chunked`. It would be lost here, and the
/// body changed with it.
fn has_other_transfer_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    let Some(first) = codings.next() else { return false };
    !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some()
}

/// Reads `Keep-Alive: timeout=5, max=100`.
fn announced_idle(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get("keep-alive")?.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}

fn failure(error: &hyper::Error) -> UpstreamError {
    match tls_failure(error) {
        Some(failure) => failure,
        None if error.is_parse() => UpstreamError::Protocol,
        None => UpstreamError::Terminated,
    }
}
