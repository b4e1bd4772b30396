//! HTTP/1 towards a client.
//!
//! hyper serves the connection while requests keep coming, under the deadline of the phase that
//! `http1_phase.rs` has seen it reach. A connection that falls idle is parked: hyper and its
//! buffers are dropped, and the next byte from the client starts a new hyper.
//!
//! hyper never closes the connection. `close` does, in a way that depends on the [`End`], so that
//! a whole answer is not lost to a reset, and one that was cut short does not look whole.

use std::{
    convert::Infallible,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use http::{
    HeaderValue, Response, Version,
    header::{CONNECTION, EXPECT},
};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout},
};

use super::{
    Server,
    deadline::DeadlineTimer,
    http1_phase::{Closing, Phase, PhaseTracker, State, TrackedBody, TrackedStream},
    linger::linger,
    request::{Disposition, Request},
};
use crate::{
    body::IncomingBody,
    bounds::{LINGER_TIME, MAX_HEAD, SEND_BUFFER},
    capacity::{ConnectionClaim, RequestClaim},
    client_id::Peer,
    failure::Failure,
    net::stream::Stream,
    relay::ResponseBody,
};

/// A connection that is idle this long gives back hyper's buffers, or closes if draining.
const PARK_AFTER: Duration = Duration::from_millis(250);
/// A refused body up to this size is read and dropped, which keeps the connection usable.
const MAX_SKIPPED_BODY: u64 = 64 * 1024;

/// Why hyper stopped serving a connection.
enum End {
    /// No request has come for `PARK_AFTER`, so the connection is to be parked.
    Idle { since: Instant },
    /// There will be no more requests, and no answer was cut.
    Finished,
    /// A head could not be parsed, and the client is still to be told.
    Unparsable(Failure),
    /// A deadline passed, the connection was evicted, or its exchange was given up.
    TimedOut,
    /// The connection or a body failed.
    Broken,
}

/// When the current phase is over, and what that means for the connection.
struct Deadline {
    due: Instant,
    end: End,
}

/// When a client sends the body of its request.
#[derive(Clone, Copy, PartialEq)]
enum BodyStart {
    AtOnce,
    /// It has sent `Expect`, and waits for a 100 Continue.
    AfterContinue,
}

pub async fn serve(
    server: &Arc<Server>,
    mut stream: Stream,
    peer: Peer,
    claim: &Arc<ConnectionClaim>,
    accepted: Instant,
    mut timer: DeadlineTimer<'_>,
) {
    let tracker = Arc::new(PhaseTracker {
        server: server.clone(),
        peer,
        claim: claim.clone(),
        is_unix: stream.socket().is_unix(),
        state: Mutex::new(State::new(accepted)),
    });
    // Serving and closing are boxed, so that a parked connection holds the memory of neither.
    let end = loop {
        let since = match Box::pin(serve_until_idle(&mut stream, &tracker, &mut timer)).await {
            End::Idle { since } => since,
            end => break end,
        };
        let mut first_byte = [0];
        let length = tokio::select! {
            biased;
            read = stream.read(&mut first_byte) => read.unwrap_or(0),
            () = poll_fn(|cx| timer.poll_due(cx, idle_due(server, since))) => 0,
        };
        if length == 0 {
            break End::Finished;
        }
        stream.put_back(&first_byte);
    };
    Box::pin(claim.close_with(close(stream, end, &tracker))).await;
}

/// When a parked connection is closed.
fn idle_due(server: &Server, since: Instant) -> Instant {
    if server.is_draining() {
        return since + PARK_AFTER;
    }
    since + server.active.load().settings.keep_alive
}

/// Runs hyper on `stream`. What hyper has read and not used is put back afterwards.
async fn serve_until_idle(
    stream: &mut Stream,
    tracker: &Arc<PhaseTracker>,
    timer: &mut DeadlineTimer<'_>,
) -> End {
    let service = service_fn(|request| Box::pin(respond(tracker.clone(), request)));
    let mut connection = Builder::new()
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_header_size(MAX_HEAD)
        .max_buf_size(SEND_BUFFER)
        .serve_connection(TokioIo::new(TrackedStream::new(stream, tracker.clone())), service);
    let end = poll_fn(|cx| match connection.poll_without_shutdown(cx) {
        Poll::Ready(Ok(())) => Poll::Ready(End::Finished),
        Poll::Ready(Err(error)) => Poll::Ready(end_after_error(tracker, &error)),
        Poll::Pending => poll_phase_is_over(cx, tracker, timer),
    })
    .await;
    let unused = connection.into_parts().read_buf;
    stream.put_back(&unused);
    end
}

fn end_after_error(tracker: &PhaseTracker, error: &hyper::Error) -> End {
    if !tracker.state.lock().swallowed_error_response {
        return End::Broken;
    }
    if error.is_parse_too_large() {
        return End::Unparsable(Failure::HeadTooLarge);
    }
    End::Unparsable(Failure::Malformed)
}

/// Resolves when the relay will wait no longer in the current phase.
fn poll_phase_is_over(
    cx: &mut Context<'_>,
    tracker: &PhaseTracker,
    timer: &mut DeadlineTimer<'_>,
) -> Poll<End> {
    // hyper reads nothing behind a whole request until it has answered that.
    if tracker.claim.poll_drop_input(cx).is_ready() && tracker.state.lock().request_is_read() {
        tracker.claim.socket().stop_reading();
    }
    if tracker.state.lock().poll_cut(cx).is_ready() {
        return Poll::Ready(End::TimedOut);
    }
    match next_deadline(tracker) {
        Some(Deadline { due, end }) => timer.poll_due(cx, due).map(|()| end),
        None => Poll::Pending,
    }
}

/// The current phase's deadline; `None` while the relay handles a request.
fn next_deadline(tracker: &PhaseTracker) -> Option<Deadline> {
    let state = tracker.state.lock();
    let due = match state.phase {
        Phase::Head { since } => tracker.server.head_due(since),
        Phase::Handling => return None,
        Phase::Answering | Phase::Flushing => state.progress.as_ref()?.stalls_at(),
        Phase::Idle { mut since } if state.request_is_read() => {
            // The request's body may have ended later than its answer.
            if let Some(progress) = &state.progress {
                since = since.max(progress.snapshot().moved);
            }
            return Some(Deadline { due: since + PARK_AFTER, end: End::Idle { since } });
        }
        Phase::Idle { .. } if state.upload_goes_on => state.progress.as_ref()?.stalls_at(),
        // The rest of a body that nobody wants gets as long as a head.
        Phase::Idle { since } => tracker.server.head_due(since),
    };
    Some(Deadline { due, end: End::TimedOut })
}

async fn respond(
    tracker: Arc<PhaseTracker>,
    request: http::Request<Incoming>,
) -> Result<Response<TrackedBody>, Infallible> {
    let server = &tracker.server;
    let (head, body) = request.into_parts();
    tracker.claim.note_head_ended();
    let claim = server.start_request(&tracker.claim);
    let progress = claim.progress();
    tracker.state.lock().begin_handling(&claim, head.version);

    let body_start = if head.headers.contains_key(EXPECT) {
        BodyStart::AfterContinue
    } else {
        BodyStart::AtOnce
    };
    // A Unix socket has no reset, so an HTTP/1.0 answer that was cut short would look whole.
    let cannot_relay = if head.version == Version::HTTP_10 && tracker.is_unix {
        Some(Failure::Http10OverUnixSocket)
    } else {
        None
    };
    let request =
        Request { peer: tracker.peer, head, body: IncomingBody::http1(body), cannot_relay };
    // hyper sends any 100 Continue by itself, when the body is first read.
    let (mut response, disposition) = request.handle(server, &claim, || ()).await;

    let keeps_alive = match disposition {
        // `Connection: close` tells a client to stop sending, which suits only a refusal.
        Disposition::Forwarded => {
            (progress.upload_is_complete() || response.status().is_success())
                && server.keeps_connections()
        }
        Disposition::Unread(body) => {
            let is_skipped = try_skip(body, body_start, &claim);
            is_skipped && server.keeps_connections()
        }
        Disposition::Tunnel(tunnel, _) => {
            tracker.state.lock().tunnel = Some(tunnel);
            true
        }
    };
    if !keeps_alive {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    progress.touch();
    tracker.state.lock().phase = Phase::Answering;
    Ok(response.map(|answer| TrackedBody { answer, tracker }))
}

/// Disposes of a body that is not wanted. False if the connection must close instead.
fn try_skip(mut body: IncomingBody, start: BodyStart, claim: &Arc<RequestClaim>) -> bool {
    if body.has_ended() {
        claim.progress().skip_upload();
        return true;
    }
    // Reading would make hyper send the 100 Continue that this client waits for.
    if start == BodyStart::AfterContinue {
        return false;
    }
    if body.declared_length().is_none_or(|length| length > MAX_SKIPPED_BODY) {
        return false;
    }
    // The connection is not idle meanwhile. Its client may read the answer only afterwards.
    let claim = claim.clone();
    tokio::spawn(async move {
        if body.discard(MAX_SKIPPED_BODY).await {
            claim.progress().skip_upload();
        }
    });
    true
}

/// Ends the connection, after running its tunnel if it has one.
async fn close(mut stream: Stream, end: End, tracker: &PhaseTracker) {
    let Closing { tunnel, request_is_read, http10_answer_is_flushed } =
        tracker.state.lock().begin_closing();
    // Writing an HTTP/1.0 answer made the close a reset. A whole answer takes that back.
    if http10_answer_is_flushed && !matches!(end, End::Broken) {
        stream.socket().kernel().end_on_close();
    }
    match (end, tunnel) {
        (End::Finished, Some(tunnel)) => {
            tunnel.run(&mut stream).await;
            linger(&mut stream).await;
        }
        (End::Finished, None) if request_is_read => {
            // No more input is expected, so there is nothing to wait for.
            let _ = stream.shutdown().now_or_never();
        }
        (End::Finished, None) => linger(&mut stream).await,
        (End::Unparsable(failure), _) => {
            let response = tracker.server.active.load().relay.reject(failure);
            let _ = timeout(LINGER_TIME, stream.write_all(&serialise(response).await)).await;
            linger(&mut stream).await;
        }
        // No TLS close_notify is sent, so that what is cut looks cut.
        (End::TimedOut | End::Broken | End::Idle { .. }, _) => stream.socket().abandon(),
    }
}

/// The bytes of one of the relay's own answers, for when hyper is no longer there to write it.
async fn serialise(response: Response<ResponseBody>) -> Vec<u8> {
    let (head, body) = response.into_parts();
    let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    let mut text = format!(
        "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
        head.status,
        body.len()
    );
    for (name, value) in &head.headers {
        text.push_str(&format!("{name}: {}\r\n", value.to_str().unwrap_or_default()));
    }
    [text.as_bytes(), b"\r\n", &body].concat()
}
