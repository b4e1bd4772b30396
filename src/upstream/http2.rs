//! One HTTP/2 connection to a gateway.
//!
//! A task of its own drives the connection and pings the server. Many requests share it, each
//! with a `StreamPermit`. A request sends its own body until the answer's head arrives, and leaves
//! any rest of it to another task.
//!
//! Promise 5: a request counts as unprocessed only if its stream could not be opened, or if the
//! gateway's GOAWAY says that it did not process that stream.

use std::{
    any::Any,
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Reason, RecvStream, client::SendRequest};
use http::Response;
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{Instant, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    RequestHead,
    cancel::{Resets, Unfinished},
    idle::{IdleClock, IdleTimeout},
    ping::{self, Pinger},
    read_budget::ReadBudget,
    send_error::{Rejection, SendError},
    tls_error::ALERT_KIND,
    upload::Upload,
};
use crate::{
    body::{
        IncomingBody,
        progress::Progress,
        recv_queue::OnDrop,
        sender::{BodySender, Stopped},
        window::{CONNECTION_WINDOW, StreamWindow},
    },
    bounds::{MAX_HEAD, MAX_STREAMS, SEND_BUFFER},
    config::Transport,
    failure::UpstreamError,
    net::{kernel_socket::KernelSocket, stream::Stream},
    permits::{Permit, Permits},
    telemetry::{GaugeGuard, METRICS},
};

pub struct Connection {
    sender: SendRequest<Bytes>,
    /// Counts the streams in use.
    streams: Permits,
    /// Counts the small pieces of all its uploads, which the server may not have read yet.
    small_pieces: Permits,
    resets: Resets,
    liveness: Arc<Liveness>,
    /// When it becomes too old for new requests.
    retires: Instant,
    /// Whether it is new, or has given out a permit, since `take_is_unused` was last called.
    was_used: AtomicBool,
}

/// What the connection's task tells the pool.
struct Liveness {
    clock: IdleClock,
    /// How many streams the gateway allows at once.
    max_streams: AtomicUsize,
    /// Set once the connection is to get no more requests. Those under way go on.
    is_closing: AtomicBool,
}

/// The right to open one stream. Permits never outnumber what the gateway allows, so no request
/// waits unseen inside a connection.
pub struct StreamPermit {
    connection: Arc<Connection>,
    _permit: Permit,
}

/// Keeps a stream's permit, and the rest of its upload going. Dropping it cancels the stream, if
/// that is not finished.
pub struct OpenStream {
    /// The task that sends the rest of the body; `None` if the upload ended before the answer came.
    pub upload: Option<AbortOnDropHandle<()>>,
    /// Only `drop` takes it.
    held: Option<Held>,
    unfinished: Option<Unfinished>,
    progress: Progress,
}

/// What stays taken for as long as the gateway has a stream open.
struct Held {
    permit: StreamPermit,
    _by_caller: Option<Arc<dyn Any + Send + Sync>>,
}

type Driver = h2::client::Connection<ReadBudget<Stream>, Bytes>;

impl Connection {
    pub async fn start(
        stream: Stream,
        transport: &Transport,
        idle_timeout: &IdleTimeout,
        deadline: Instant,
    ) -> Result<Arc<Self>, UpstreamError> {
        let socket = stream.socket().kernel().clone();
        let window = StreamWindow::new(&socket);
        let started = timeout_at(deadline, handshake(stream, &window)).await;
        let (sender, driver) = started.unwrap_or(Err(UpstreamError::ConnectTimeout))?;
        let liveness = Arc::new(Liveness {
            clock: idle_timeout.clock(Instant::now()),
            max_streams: AtomicUsize::new(driver.max_concurrent_send_streams()),
            is_closing: AtomicBool::new(false),
        });
        let (pinger, pings) = ping::channel();
        tokio::spawn(drive(
            driver,
            socket,
            window,
            liveness.clone(),
            pinger,
            transport.ping_interval,
        ));
        let retires = Instant::now() + transport.max_age;
        Ok(Arc::new(Self {
            sender,
            streams: Permits::default(),
            small_pieces: Permits::default(),
            resets: Resets::new(pings),
            liveness,
            retires,
            was_used: AtomicBool::new(true),
        }))
    }

    pub fn max_streams(&self) -> usize {
        self.liveness.max_streams.load(Relaxed).min(MAX_STREAMS as usize)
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

    /// Whether it is worth keeping: not too old, allowed to have streams, and not closing.
    pub fn is_fresh(&self, now: Instant) -> bool {
        now < self.retires && self.max_streams() > 0 && !self.liveness.is_closing.load(Relaxed)
    }

    /// Whether it may get a request now, provided that a stream is free.
    pub fn is_usable(&self, now: Instant) -> bool {
        if !self.is_fresh(now) {
            return false;
        }
        match self.clock_if_idle() {
            Some(clock) => clock.allows(clock.idle_for(now)),
            None => true,
        }
    }

    pub fn clock_if_idle(&self) -> Option<&IdleClock> {
        if self.streams.in_use() == 0 { Some(&self.liveness.clock) } else { None }
    }

    /// Hands the body back for another attempt, which must go to another connection.
    fn unprocessed(
        &self,
        upload: Box<Upload>,
        error: &h2::Error,
        rejection: Rejection,
    ) -> SendError {
        self.liveness.mark_closing();
        SendError::Unprocessed { upload, failure: failure(error), rejection }
    }

    fn maybe_processed(&self, error: &h2::Error) -> SendError {
        // REFUSED_STREAM only retires the connection. It is no proof: HAProxy says it of requests
        // that it has delivered.
        if error.reason() == Some(Reason::REFUSED_STREAM) {
            self.liveness.mark_closing();
        }
        SendError::MaybeProcessed(failure(error))
    }
}

impl Liveness {
    fn mark_closing(&self) {
        self.is_closing.store(true, Relaxed);
    }
}

impl StreamPermit {
    /// Sends a request, and waits for the head of its answer.
    pub async fn send(
        self,
        head: &RequestHead<'_>,
        mut upload: Box<Upload>,
    ) -> Result<(Response<IncomingBody>, OpenStream), SendError> {
        let request = head.for_http2();
        let has_body = !upload.is_end_stream();
        let connection = self.connection.clone();
        let (answer, stream) = match connection.sender.clone().send_request(request, !has_body) {
            Ok(halves) => halves,
            Err(error) => {
                return Err(connection.unprocessed(upload, &error, Rejection::Incidental));
            }
        };
        let is_first_stream = stream.stream_id().as_u32() == 1;
        let mut open = OpenStream {
            upload: None,
            held: Some(Held { permit: self, _by_caller: upload.held.clone() }),
            unfinished: Some(Unfinished::AwaitingAnswer(answer)),
            progress: upload.progress.clone(),
        };
        let mut body_sender = has_body.then(|| BodySender::for_request(stream));
        upload.keep_for_replay();
        upload.count_small_pieces_in(&connection.small_pieces);

        let waiting = poll_fn(|cx| open.poll_head(cx, &mut body_sender, &mut upload));
        let (head, mut body) = match waiting.await {
            Head::Arrived(response) => response.into_parts(),
            Head::UploadFailed => return Err(SendError::MaybeProcessed(UpstreamError::Terminated)),
            Head::StreamFailed(error) => {
                open.mark_finished();
                // h2 gives this error only to streams above the GOAWAY's last stream id.
                if error.is_remote() && error.is_go_away() {
                    let rejection =
                        if is_first_stream { Rejection::Outright } else { Rejection::Incidental };
                    return Err(connection.unprocessed(upload, &error, rejection));
                }
                return Err(connection.maybe_processed(&error));
            }
        };

        upload.stop_keeping();
        open.unfinished = Some(Unfinished::Answering(body.flow_control().clone()));
        open.upload = body_sender.map(|body_sender| spawn_upload(connection, body_sender, upload));
        let body = IncomingBody::http2(body, &head.headers, OnDrop::Cancel, &open.progress);
        Ok((Response::from_parts(head, body), open))
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        self.connection.liveness.clock.restart(Instant::now());
    }
}

impl OpenStream {
    pub fn is_uploading(&self) -> bool {
        self.upload.as_ref().is_some_and(|task| !task.is_finished())
    }

    /// Notes that both directions have ended, so that there is nothing to cancel.
    pub fn mark_finished(&mut self) {
        self.unfinished = None;
    }

    /// Sends what it can of the body, and looks for the answer's head. `body_sender` becomes `None`
    /// when the upload ends, for whatever reason.
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        body_sender: &mut Option<BodySender>,
        upload: &mut Upload,
    ) -> Poll<Head> {
        if let Some(sender) = body_sender
            && let Poll::Ready(ended) = sender.poll_send(cx, upload, |_| self.progress.touch())
        {
            *body_sender = None;
            // If it was the gateway that stopped the upload, its answer says why.
            if let Err(Stopped::BySource) = ended {
                return Poll::Ready(Head::UploadFailed);
            }
        }
        let Some(Unfinished::AwaitingAnswer(answer)) = &mut self.unfinished else {
            return Poll::Pending;
        };
        match ready!(Pin::new(answer).poll(cx)) {
            Ok(response) => Poll::Ready(Head::Arrived(response)),
            Err(error) => Poll::Ready(Head::StreamFailed(error)),
        }
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        let Some(stream) = self.unfinished.take() else { return };
        let Some(held) = self.held.take() else { return };
        if held.permit.connection.resets.may_go_at_once() {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let progress = self.progress.clone();
        runtime.spawn(async move {
            tokio::select! {
                () = stream.discard(&progress) => {}
                () = held.permit.connection.resets.turn() => {}
            }
            drop(held);
        });
    }
}

/// How the wait for an answer's head ended.
enum Head {
    Arrived(Response<RecvStream>),
    /// The request's own body failed, so the request cannot be completed.
    UploadFailed,
    /// The stream was reset, or its connection ended.
    StreamFailed(h2::Error),
}

/// Sends the rest of a body whose answer has already begun.
fn spawn_upload(
    connection: Arc<Connection>,
    mut body_sender: BodySender,
    mut upload: Box<Upload>,
) -> AbortOnDropHandle<()> {
    let task = tokio::spawn(async move {
        let progress = upload.progress.clone();
        let ended =
            poll_fn(|cx| body_sender.poll_send(cx, &mut upload, |_| progress.touch())).await;
        if let Err(Stopped::BySource) = ended {
            if !connection.resets.may_go_at_once() {
                connection.resets.turn().await;
            }
            body_sender.reset(Reason::CANCEL);
        }
    });
    AbortOnDropHandle::new(task)
}

/// Starts HTTP/2, and waits until the gateway has said how many streams it allows.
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
        // Frames that cross a reset must not add up to a reason to close the connection.
        .max_concurrent_reset_streams(MAX_STREAMS as usize)
        .max_local_error_reset_streams(None)
        .enable_push(false)
        .handshake(ReadBudget::new(stream));
    let (sender, mut driver) = handshake.await.map_err(|error| failure(&error))?;
    poll_fn(|cx| poll_streams_allowed(cx, &mut driver)).await?;
    Ok((sender, driver))
}

fn poll_streams_allowed(
    cx: &mut Context<'_>,
    driver: &mut Driver,
) -> Poll<Result<(), UpstreamError>> {
    match Pin::new(&mut *driver).poll(cx) {
        Poll::Ready(Ok(())) => Poll::Ready(Err(UpstreamError::Terminated)),
        Poll::Ready(Err(error)) => Poll::Ready(Err(failure(&error))),
        Poll::Pending if driver.max_concurrent_send_streams() > 0 => Poll::Ready(Ok(())),
        Poll::Pending => Poll::Pending,
    }
}

/// Runs the connection until it ends, or until the server stops answering pings.
async fn drive(
    mut driver: Driver,
    socket: Arc<KernelSocket>,
    window: StreamWindow,
    liveness: Arc<Liveness>,
    pinger: Pinger,
    ping_interval: Duration,
) {
    let _open = GaugeGuard::new(&METRICS.gateway_connections);
    let Some(pings) = driver.ping_pong() else { return };
    let window = Mutex::new(window);
    let serving = poll_fn(|cx| {
        window.lock().update(&socket, |size| driver.set_initial_window_size(size));
        let polled = Pin::new(&mut driver).poll(cx);
        liveness.max_streams.store(driver.max_concurrent_send_streams(), Relaxed);
        polled
    });
    let size_window = |round_trip| window.lock().set_round_trip(round_trip);
    tokio::select! {
        biased;
        () = pinger.until_silent(pings, ping_interval, size_window) => {}
        _ = serving => note_end(&liveness),
    }
    liveness.mark_closing();
}

/// Learns the server's idle timeout from a connection that has ended.
fn note_end(liveness: &Arc<Liveness>) {
    // If we closed it, the pool's reference is gone by now.
    if Arc::strong_count(liveness) > 1 {
        liveness.clock.note_closed_by_server(Instant::now());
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
