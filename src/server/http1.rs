//! HTTP/1 towards a client.

use std::{convert::Infallible, future::poll_fn, sync::Arc, task::Poll, time::Duration};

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
    http1_phase::{Phase, PhaseTracker, State, TrackedBody, TrackedStream},
    linger::linger,
    request::{Disposition, Request},
};
use crate::{
    client_id::Peer,
    failure::Failure,
    memory::ConnectionClaim,
    relay::ResponseBody,
    wire::{
        LINGER_TIME, MAX_HEAD, SEND_BUFFER,
        body::IncomingBody,
        progress::{Progress, UploadState},
        stream::Stream,
    },
};

/// A connection that is idle this long gives back hyper's buffers, or closes if draining.
const PARK_AFTER: Duration = Duration::from_millis(250);
/// A refused body up to this size is read and dropped, which keeps the connection usable.
const MAX_SKIPPED_BODY: u64 = 64 * 1024;

enum End {
    Idle { since: Instant },
    Finished,
    Unparsable(Failure),
    TimedOut,
    Broken,
}

pub async fn serve(
    server: &Arc<Server>,
    mut stream: Stream,
    peer: Peer,
    claim: &Arc<ConnectionClaim>,
    accepted: Instant,
    mut timer: DeadlineTimer<'_>,
) {
    let state = Mutex::new(State::new(accepted));
    let tracker = Arc::new(PhaseTracker {
        server: server.clone(),
        peer,
        claim: claim.clone(),
        is_unix: stream.socket().is_unix(),
        state,
    });
    loop {
        let end;
        (stream, end) = Box::pin(serve_until_idle(stream, &tracker, &mut timer)).await;
        let End::Idle { since } = end else {
            return Box::pin(claim.close_with(close(stream, end, &tracker))).await;
        };
        let mut first = [0];
        let read = tokio::select! {
            biased;
            read = stream.read(&mut first) => read.unwrap_or(0),
            () = poll_fn(|cx| timer.poll_due(cx, idle_due(server, since))) => 0,
        };
        if read == 0 {
            return Box::pin(claim.close_with(close(stream, End::Finished, &tracker))).await;
        }
        stream.put_back(&first);
    }
}

async fn serve_until_idle(
    stream: Stream,
    tracker: &Arc<PhaseTracker>,
    timer: &mut DeadlineTimer<'_>,
) -> (Stream, End) {
    let service = service_fn(|request| Box::pin(respond(tracker.clone(), request)));
    let mut connection = Builder::new()
        .auto_date_header(false)
        .header_read_timeout(None)
        .max_header_size(MAX_HEAD)
        .max_buf_size(SEND_BUFFER)
        .serve_connection(TokioIo::new(TrackedStream::new(stream, tracker.clone())), service);
    let end = poll_fn(|cx| match connection.poll_without_shutdown(cx) {
        Poll::Ready(Ok(())) => Poll::Ready(End::Finished),
        Poll::Ready(Err(_)) if !tracker.state.lock().swallowed_error_response => {
            Poll::Ready(End::Broken)
        }
        Poll::Ready(Err(error)) if error.is_parse_too_large() => {
            Poll::Ready(End::Unparsable(Failure::HeadTooLarge))
        }
        Poll::Ready(Err(_)) => Poll::Ready(End::Unparsable(Failure::Malformed)),
        Poll::Pending if tracker.state.lock().poll_cut(cx).is_ready() => Poll::Ready(End::TimedOut),
        Poll::Pending => match next_deadline(tracker) {
            Some((due, end)) => timer.poll_due(cx, due).map(|()| end),
            None => Poll::Pending,
        },
    })
    .await;
    let parts = connection.into_parts();
    let mut stream = parts.io.into_inner().stream;
    stream.put_back(&parts.read_buf);
    (stream, end)
}

fn next_deadline(tracker: &PhaseTracker) -> Option<(Instant, End)> {
    let state = tracker.state.lock();
    Some(match state.phase {
        Phase::Handling => return None,
        Phase::Head { since } => (tracker.server.head_due(since), End::TimedOut),
        Phase::Answering | Phase::Flushing => (state.progress.as_ref()?.stalls_at(), End::TimedOut),
        Phase::Idle { since } if state.request_is_read() => {
            let since = state
                .progress
                .as_ref()
                .map_or(since, |progress| since.max(progress.snapshot().moved));
            (since + PARK_AFTER, End::Idle { since })
        }
        Phase::Idle { .. } if state.upload_goes_on => {
            (state.progress.as_ref()?.stalls_at(), End::TimedOut)
        }
        Phase::Idle { since } => (tracker.server.head_due(since), End::TimedOut),
    })
}

fn idle_due(server: &Server, since: Instant) -> Instant {
    since + if server.is_draining() { PARK_AFTER } else { server.active.load().settings.keep_alive }
}

async fn respond(
    tracker: Arc<PhaseTracker>,
    request: http::Request<Incoming>,
) -> Result<Response<TrackedBody>, Infallible> {
    let (server, (head, body)) = (&tracker.server, request.into_parts());
    let claim = server.start_request(&tracker.claim);
    let progress = claim.progress();
    let (is_http10, has_expect) =
        (head.version == Version::HTTP_10, head.headers.contains_key(EXPECT));
    {
        let mut state = tracker.state.lock();
        state.phase = Phase::Handling;
        state.progress = Some(progress.clone());
        state.request = Some(claim.clone());
        state.is_http10 = is_http10;
    }
    let cannot_relay = (is_http10 && tracker.is_unix).then_some(Failure::Http10OverUnixSocket);
    let request =
        Request { peer: tracker.peer, head, body: IncomingBody::http1(body), cannot_relay };
    // hyper sends any 100 Continue by itself, when the body is first read.
    let (mut response, disposition) = request.handle(server, &claim, || ()).await;
    let keeps_alive = match disposition {
        // `Connection: close` tells a client to stop sending, which suits only a refusal.
        Disposition::Forwarded => {
            (progress.upload_is_complete() || response.status().is_success()) && server.is_ready()
        }
        Disposition::Unread(body) => skip(body, has_expect, progress) && server.is_ready(),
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
fn skip(mut body: IncomingBody, has_expect: bool, progress: &Progress) -> bool {
    if body.has_ended() {
        progress.set_upload(UploadState::Complete);
        return true;
    }
    // Reading would make hyper send the 100 Continue that this client waits for.
    if has_expect || body.declared_length().is_none_or(|length| length > MAX_SKIPPED_BODY) {
        return false;
    }
    let progress = progress.clone();
    tokio::spawn(async move {
        if body.discard(MAX_SKIPPED_BODY).await {
            progress.set_upload(UploadState::Complete);
        }
    });
    true
}

async fn close(mut stream: Stream, end: End, tracker: &PhaseTracker) {
    let (tunnel, request_is_read, phase, is_http10) = {
        let mut state = tracker.state.lock();
        (state.tunnel.take(), state.request_is_read(), state.phase, state.is_http10)
    };
    if is_http10
        && matches!(phase, Phase::Idle { .. } | Phase::Head { .. })
        && !matches!(end, End::Broken)
    {
        stream.socket().descriptor().end_on_close();
    }
    match (end, tunnel) {
        (End::Finished, Some(tunnel)) => {
            tunnel.run(&mut stream).await;
            linger(&mut stream).await;
        }
        (End::Finished, None) if !request_is_read => linger(&mut stream).await,
        (End::Finished, None) => drop(stream.shutdown().now_or_never()),
        (End::Unparsable(failure), _) => {
            let response = tracker.server.active.load().relay.reject(failure);
            let _ = timeout(LINGER_TIME, stream.write_all(&serialise(response).await)).await;
            linger(&mut stream).await;
        }
        // With no TLS close_notify, so that what is cut looks cut.
        (End::TimedOut | End::Broken | End::Idle { .. }, _) => stream.socket().abandon(),
    }
}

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
