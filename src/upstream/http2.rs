//! One HTTP/2 connection to a gateway.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, client::SendRequest};
use http::{HeaderMap, Method, Request, Response};
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{
    cork::Corked,
    idle::{IdleClock, IdleTimeout},
    send_error::SendError,
    tls_error::ALERT_KIND,
    upload::Upload,
};
use crate::{
    config::Transport,
    failure::UpstreamError,
    limit::{Permit, Permits},
    memory::ConnectionClaim,
    telemetry::{GaugeGuard, METRICS},
    wire::{
        MAX_HEAD, MAX_STREAMS, SEND_BUFFER,
        body::IncomingBody,
        body_sender::{BodySender, Stopped},
        recv_queue::OnDrop,
        stream::Stream,
        url::Url,
        window::{CONNECTION_WINDOW, StreamWindow},
    },
};

pub struct Connection {
    sender: SendRequest<Bytes>,
    streams: Permits,
    small_pieces: Permits,
    health: Arc<Health>,
    retires: Instant,
    was_used: AtomicBool,
}

/// What the connection's task tells the pool.
struct Health {
    clock: IdleClock,
    max_streams: AtomicUsize,
    is_closing: AtomicBool,
}

/// The right to open one stream. Permits never outnumber what the gateway allows, so no request
/// waits unseen inside a connection.
pub struct StreamPermit {
    connection: Arc<Connection>,
    _permit: Permit,
}

/// Keeps a stream's permit, and the rest of its upload going.
pub struct OpenStream {
    pub upload: Option<AbortOnDropHandle<()>>,
    _permit: StreamPermit,
}

type Driver = h2::client::Connection<Corked<Stream>, Bytes>;

impl Connection {
    pub async fn start(
        stream: Stream,
        transport: &Transport,
        idle_timeout: &IdleTimeout,
        deadline: Instant,
    ) -> Result<Arc<Self>, UpstreamError> {
        let claim = ConnectionClaim::for_shared_gateway(stream.socket());
        let window = StreamWindow::new(claim.socket());
        let started = timeout_at(deadline, handshake(stream, &window)).await;
        let (sender, driver) = started.map_err(|_| UpstreamError::ConnectTimeout)??;
        let health = Arc::new(Health {
            clock: idle_timeout.clock(Instant::now()),
            max_streams: driver.max_concurrent_send_streams().into(),
            is_closing: false.into(),
        });
        tokio::spawn(drive(driver, claim, window, health.clone(), transport.ping_interval));
        let retires = Instant::now() + transport.max_age;
        Ok(Arc::new(Self {
            sender,
            streams: Permits::default(),
            small_pieces: Permits::default(),
            health,
            retires,
            was_used: AtomicBool::new(true),
        }))
    }

    pub fn max_streams(&self) -> usize {
        self.health.max_streams.load(Relaxed).min(MAX_STREAMS as usize)
    }

    pub fn try_permit(self: &Arc<Self>) -> Option<StreamPermit> {
        let permit = self.streams.try_acquire(self.max_streams())?;
        self.was_used.store(true, Relaxed);
        Some(StreamPermit { _permit: permit, connection: self.clone() })
    }

    /// Whether it has had no stream since this was last asked.
    pub fn take_is_unused(&self) -> bool {
        !self.was_used.swap(false, Relaxed) && self.streams.in_use() == 0
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        now < self.retires && self.max_streams() > 0 && !self.health.is_closing.load(Relaxed)
    }

    pub fn is_usable(&self, now: Instant) -> bool {
        self.is_fresh(now)
            && self.clock_if_idle().is_none_or(|clock| clock.allows(clock.idle_for(now)))
    }

    pub fn clock_if_idle(&self) -> Option<&IdleClock> {
        (self.streams.in_use() == 0).then_some(&self.health.clock)
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        self.connection.health.clock.restart(Instant::now());
    }
}

impl StreamPermit {
    pub async fn send(
        self,
        method: &Method,
        url: &Url,
        add_headers: impl Fn(&mut HeaderMap),
        mut upload: Box<Upload>,
    ) -> Result<(Response<IncomingBody>, OpenStream), SendError> {
        let mut request = Request::new(());
        *request.method_mut() = method.clone();
        *request.uri_mut() = url.absolute.clone();
        add_headers(request.headers_mut());

        let has_body = !upload.is_end_stream();
        let (mut answer, stream) =
            match self.connection.sender.clone().send_request(request, !has_body) {
                Ok(opened) => opened,
                Err(error) => return Err(self.unprocessed(upload, &error, false)),
            };
        let is_first_stream = stream.stream_id().as_u32() == 1;
        let progress = upload.progress.clone();
        let mut body_sender = has_body.then(|| BodySender::for_request(stream));
        upload.keep_for_replay();
        upload.count_small_pieces_in(&self.connection.small_pieces);

        let answered = poll_fn(|cx| {
            if let Some(Poll::Ready(result)) = body_sender
                .as_mut()
                .map(|body_sender| body_sender.poll_send(cx, &mut upload, &progress))
            {
                body_sender = None;
                // If the gateway stopped the upload, its answer says why.
                if let Err(Stopped::BySource) = result {
                    return Poll::Ready(Err(SendError::MaybeProcessed(UpstreamError::Terminated)));
                }
            }
            Pin::new(&mut answer).poll(cx).map(Ok)
        });
        let (head, body) = match answered.await? {
            Ok(response) => response.into_parts(),
            Err(error) if error.is_remote() && error.is_go_away() => {
                // h2 gives this error only to streams above the GOAWAY's last stream id.
                return Err(self.unprocessed(upload, &error, is_first_stream));
            }
            Err(error) => {
                // REFUSED_STREAM is no proof: HAProxy says it of requests that it has delivered.
                if error.reason() == Some(Reason::REFUSED_STREAM) {
                    self.connection.health.is_closing.store(true, Relaxed);
                }
                return Err(SendError::MaybeProcessed(failure(&error)));
            }
        };

        upload.stop_keeping();
        let rest = body_sender.map(|mut body_sender| {
            AbortOnDropHandle::new(tokio::spawn(async move {
                if let Err(Stopped::BySource) =
                    poll_fn(|cx| body_sender.poll_send(cx, &mut upload, &progress)).await
                {
                    body_sender.reset(Reason::CANCEL);
                }
            }))
        });
        let body = IncomingBody::http2(body, &head.headers, OnDrop::Cancel);
        Ok((Response::from_parts(head, body), OpenStream { upload: rest, _permit: self }))
    }

    fn unprocessed(
        &self,
        upload: Box<Upload>,
        error: &h2::Error,
        refused_outright: bool,
    ) -> SendError {
        self.connection.health.is_closing.store(true, Relaxed);
        SendError::Unprocessed { upload, failure: failure(error), refused_outright }
    }
}

/// Done once the gateway has said how many streams it allows.
async fn handshake(
    stream: Stream,
    window: &StreamWindow,
) -> Result<(SendRequest<Bytes>, Driver), UpstreamError> {
    let handshake = h2::client::Builder::new()
        .initial_max_send_streams(0)
        .initial_window_size(window.announced())
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_header_list_size(2 * MAX_HEAD as u32)
        .max_send_buffer_size(SEND_BUFFER)
        .enable_push(false)
        .handshake(Corked::new(stream));
    let (sender, mut driver) = handshake.await.map_err(|error| failure(&error))?;
    poll_fn(|cx| match Pin::new(&mut driver).poll(cx) {
        Poll::Ready(ended) => Poll::Ready(Err(
            ended.map_or_else(|error| failure(&error), |()| UpstreamError::Terminated)
        )),
        Poll::Pending if driver.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
        Poll::Pending => Poll::Pending,
    })
    .await?;
    Ok((sender, driver))
}

async fn drive(
    mut driver: Driver,
    claim: ConnectionClaim,
    window: StreamWindow,
    health: Arc<Health>,
    ping_interval: Duration,
) {
    let _open = GaugeGuard::new(&METRICS.gateway_connections);
    let Some(pings) = driver.ping_pong() else { return };
    let window = Mutex::new(window);
    let serving = poll_fn(|cx| {
        window.lock().update(claim.socket(), |size| driver.set_initial_window_size(size));
        if claim.socket().is_needlessly_slow() {
            health.is_closing.store(true, Relaxed);
        }
        let polled = Pin::new(&mut driver).poll(cx);
        health.max_streams.store(driver.max_concurrent_send_streams(), Relaxed);
        polled
    });
    tokio::select! {
        biased;
        () = until_silent(pings, ping_interval, &window) => {}
        _ = serving => note_end(&health),
    }
    health.is_closing.store(true, Relaxed);
}

fn note_end(health: &Arc<Health>) {
    // If we closed it, the pool's reference is gone by now.
    if Arc::strong_count(health) > 1 {
        health.clock.note_closed_by_server(Instant::now());
    }
}

/// Pings the server until it does not answer in time. The fastest answer sizes the `window`.
async fn until_silent(mut pings: PingPong, interval: Duration, window: &Mutex<StreamWindow>) {
    let mut round_trip = Duration::MAX;
    loop {
        let sent = Instant::now();
        if !matches!(timeout(interval, pings.ping(Ping::opaque())).await, Ok(Ok(_))) {
            return;
        }
        round_trip = round_trip.min(sent.elapsed());
        window.lock().set_round_trip(round_trip);
        sleep(interval).await;
    }
}

fn failure(error: &h2::Error) -> UpstreamError {
    match error.get_io() {
        Some(cause) if cause.kind() == ALERT_KIND => UpstreamError::TlsAlert,
        Some(_) => UpstreamError::Terminated,
        None if error.reason() == Some(Reason::HTTP_1_1_REQUIRED) => UpstreamError::Http1Required,
        None if error.is_remote() => UpstreamError::Terminated,
        None => UpstreamError::Protocol,
    }
}
