//! One HTTP/1.1 connection to a gateway.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use http::{
    HeaderMap, Method, Request, Response,
    header::{HOST, TRANSFER_ENCODING},
};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::{
    task::AbortHandle,
    time::{Instant, sleep},
};

use super::{
    idle::{IdleClock, IdleTimeout, safe_part},
    send_error::SendError,
    tls_error::tls_failure,
    upload::Upload,
};
use crate::{
    config::Transport,
    failure::UpstreamError,
    memory::{ConnectionClaim, LEDGER},
    telemetry::{GaugeGuard, METRICS},
    wire::{SEND_BUFFER, body::IncomingBody, descriptor::Descriptor, stream::Stream, url::Url},
};

/// Without a written limit. It covers a pause of a minute, and stays under the 75 s of nginx.
const MAX_IDLE: Duration = Duration::from_secs(70);

pub struct Connection {
    sender: SendRequest<Box<Upload>>,
    task: AbortHandle,
    socket: Weak<Descriptor>,
    max_idle: Duration,
    /// The gateway may be done long before a slow client is, so idleness counts from here.
    answered_at: Instant,
    clock: Arc<IdleClock>,
    retires: Instant,
}

impl Connection {
    pub async fn start(
        stream: Stream,
        transport: &Transport,
        idle_timeout: &IdleTimeout,
    ) -> Result<Self, UpstreamError> {
        let claim = ConnectionClaim::for_gateway(stream.socket());
        let socket = Arc::downgrade(stream.socket().descriptor());
        let handshake = Builder::new().max_buf_size(SEND_BUFFER).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.await.map_err(|error| failure(&error))?;
        let now = Instant::now();
        let clock = Arc::new(idle_timeout.clock(now));
        // If we closed it, the clock is gone by the end.
        let wanted = Arc::downgrade(&clock);
        let task = tokio::spawn(async move {
            let _open = GaugeGuard::new(&METRICS.gateway_connections);
            let _claim = claim;
            // Its errors reach the request under way, if there is one.
            let _ = connection.await;
            wanted.upgrade().inspect(|clock| clock.note_closed_by_server(Instant::now()));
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

    pub async fn send(
        &mut self,
        method: &Method,
        url: &Url,
        add_headers: impl Fn(&mut HeaderMap),
        upload: Box<Upload>,
    ) -> Result<Response<IncomingBody>, SendError> {
        let mut request = Request::new(upload);
        *request.method_mut() = method.clone();
        *request.uri_mut() = url.path_and_query.clone();
        request.headers_mut().insert(HOST, url.host_header.clone());
        add_headers(request.headers_mut());

        let sent_at = Instant::now();
        let was_idle = self.clock.stop(sent_at);
        let response = self.sender.try_send_request(request).await.map_err(|mut error| {
            let failure = failure(error.error());
            if !error.error().is_user() {
                self.clock.note_closed_after(was_idle);
            }
            // hyper hands a request back only if it wrote none of it.
            match error.take_message() {
                Some(request) => SendError::Unprocessed {
                    upload: request.into_body(),
                    failure,
                    refused_outright: false,
                },
                None => SendError::MaybeProcessed(failure),
            }
        })?;
        // Any other transfer coding would be lost here, and the body changed with it.
        let mut codings = response.headers().get_all(TRANSFER_ENCODING).iter();
        if response.status().is_informational()
            || codings
                .next()
                .is_some_and(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            || codings.next().is_some()
        {
            return Err(SendError::MaybeProcessed(UpstreamError::Protocol));
        }
        if let Some(announced) = announced_idle(response.headers()) {
            self.max_idle = self.max_idle.min(safe_part(announced));
        }
        self.answered_at = Instant::now();
        self.clock.note_answered_in(self.answered_at - sent_at);

        Ok(response.map(IncomingBody::http1))
    }

    /// Waits for as long as a request might cross the server's close. `None` if that close came.
    pub async fn outwait_close(self) -> Option<Self> {
        let Some(wait) = self.clock.doubtful_for(Instant::now()) else { return Some(self) };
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

    /// `None` if its memory is needed at once, or if its buffers were shrunk and there is room again.
    pub fn into_idle(self) -> Option<Self> {
        let socket = self.socket.upgrade()?;
        if LEDGER.is_full() || socket.is_needlessly_slow() {
            return None;
        }
        socket.forget_squeezed_reads();
        self.clock.restart(Instant::now());
        Some(self)
    }

    pub fn clock(&self) -> &IdleClock {
        &self.clock
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        now - self.answered_at < self.max_idle && now < self.retires && !self.sender.is_closed()
    }

    pub fn is_usable(&self, now: Instant) -> bool {
        self.is_fresh(now) && self.sender.is_ready() && self.clock.allows(now - self.answered_at)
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

/// Reads `Keep-Alive: timeout=5, max=100`.
fn announced_idle(headers: &HeaderMap) -> Option<Duration> {
    let mut parameters = headers.get("keep-alive")?.to_str().ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?;
    seconds.parse().ok().map(Duration::from_secs)
}

fn failure(error: &hyper::Error) -> UpstreamError {
    tls_failure(error).unwrap_or(if error.is_parse() {
        UpstreamError::Protocol
    } else {
        UpstreamError::Terminated
    })
}
