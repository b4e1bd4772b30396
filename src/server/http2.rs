//! HTTP/2 towards a client. A connection's streams all run in its task.

use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use h2::{Reason, RecvStream, server::SendResponse};
use http::{
    Method, Response, StatusCode,
    header::{CONTENT_LENGTH, EXPECT},
};
use http_body_util::StreamBody;
use hyper::body::{Body, Frame};
use tokio::{io, task::unconstrained, time::Instant};
use tokio_util::io::{ReaderStream, StreamReader};

use super::{
    Server,
    deadline::DeadlineTimer,
    linger::linger,
    request::{Disposition, Request},
    wake_flag::WakeFlag,
};
use crate::{
    client_id::Peer,
    relay::{ResponseBody, Tunnel},
    wire::{
        CONNECTION_WINDOW, MAX_HEAD, MAX_STREAMS, SEND_BUFFER, STREAM_WINDOW,
        body::{IncomingBody, Truncated},
        body_sender::BodySender,
        progress::Progress,
        recv_queue::OnDrop,
        stream::Stream,
    },
};

/// How long an idle client has to acknowledge a GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
enum Stage {
    Serving,
    SentGoaway,
    /// The end of the last answer may still be unwritten.
    Flushing,
}

pub async fn serve(
    server: &Server,
    mut stream: Stream,
    peer: Peer,
    accepted: Instant,
    mut timer: DeadlineTimer<'_>,
) {
    if serve_streams(server, &mut stream, peer, accepted, &mut timer).await.is_some() {
        linger(&mut stream).await;
    }
}

/// `None` if the client was too slow, or the connection broke.
async fn serve_streams(
    server: &Server,
    stream: &mut Stream,
    peer: Peer,
    accepted: Instant,
    timer: &mut DeadlineTimer<'_>,
) -> Option<()> {
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_concurrent_reset_streams(MAX_STREAMS as usize)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        // Floods of tiny DATA frames cost this much memory at most.
        .data_frame_budget(4 * STREAM_WINDOW as usize)
        // Above the relay's own limit, so that most large heads get the relay's own answer.
        .max_header_list_size(2 * MAX_HEAD as u32)
        .max_send_buffer_size(SEND_BUFFER)
        .handshake::<_, Bytes>(stream);
    let mut connection = tokio::select! {
        biased;
        shaken = Box::pin(handshake) => shaken.ok()?,
        () = poll_fn(|cx| timer.poll_due(cx, server.head_due(accepted))) => return None,
    };

    // It keeps one empty slot for good, so its futures are boxed.
    let (mut streams, wake_flag) = (FuturesUnordered::new(), WakeFlag::new().await);
    let (mut idle_since, mut has_served, mut stage) = (Some(accepted), false, Stage::Serving);
    poll_fn(|cx| {
        loop {
            let mut woken = wake_flag.take();
            while let Some(Poll::Ready(next)) = woken.as_mut().map(|cx| connection.poll_accept(cx))
            {
                let Some(Ok((request, mut respond))) = next else {
                    return Poll::Ready(next.is_none().then_some(()));
                };
                (idle_since, has_served) = (None, true);
                // Streams that were reset no longer count for h2, but may still be here.
                match streams.len() < 2 * MAX_STREAMS as usize {
                    true => streams.push(Box::pin(serve_stream(server, peer, request, respond))),
                    false => respond.send_reset(Reason::REFUSED_STREAM),
                }
            }
            // A client that keeps the socket full uses up the task's budget, which would stop timers.
            while let Poll::Ready(Some(_)) = pin!(unconstrained(streams.next())).poll(cx) {}

            if stage != Stage::Serving || !server.is_draining() {
                if !streams.is_empty() {
                    return Poll::Pending;
                }
                let (since, active) =
                    (*idle_since.get_or_insert_with(Instant::now), server.active.load());
                let due = match stage {
                    Stage::Serving if has_served => since + active.settings.keep_alive,
                    Stage::Serving => server.head_due(accepted),
                    Stage::SentGoaway if !connection.has_streams() => since + GOAWAY_GRACE,
                    Stage::SentGoaway | Stage::Flushing => since + active.relay.body_idle,
                };
                std::task::ready!(timer.poll_due(cx, due));
            }
            wake_flag.set();
            idle_since = None;
            stage = match stage {
                Stage::Serving => {
                    connection.graceful_shutdown();
                    Stage::SentGoaway
                }
                Stage::SentGoaway => {
                    connection.abrupt_shutdown(Reason::NO_ERROR);
                    Stage::Flushing
                }
                Stage::Flushing => return Poll::Ready(None),
            };
        }
    })
    .await
}

/// Dropping the work resets the stream, so a cut shows as one.
async fn serve_stream(
    server: &Server,
    peer: Peer,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
    answer(server, peer, &server.start_progress(), request, respond).await;
}

async fn answer(
    server: &Server,
    peer: Peer,
    progress: &Progress,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let (head, body) = request.into_parts();
    let body = IncomingBody::http2(body, &head.headers, OnDrop::Discard);
    let expects_continue = head
        .headers
        .get(EXPECT)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    let wants_body = head.method != Method::HEAD;
    let owes_continue = AtomicBool::new(false);

    let request = Request { peer, head, body, cannot_relay: None };
    let mut handling =
        pin!(request.handle(server, progress, || owes_continue.store(expects_continue, Relaxed)));
    let handled = poll_fn(|cx| {
        // A client that resets its stream cancels the work for it.
        if respond.poll_reset(cx).is_ready() {
            return Poll::Ready(None);
        }
        let polled = handling.as_mut().poll(cx);
        if expects_continue && owes_continue.swap(false, Relaxed) {
            let _ = respond.send_informational(continue_response());
        }
        polled.map(Some)
    });
    let (response, disposition) = handled.await?;
    match disposition {
        Disposition::Tunnel(tunnel, body) => {
            return Box::pin(run_tunnel(respond, response, tunnel, body, progress)).await;
        }
        Disposition::Unread(body) => drop(body),
        Disposition::Forwarded => {}
    }
    send(respond, response, wants_body, progress).await
}

fn continue_response() -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::CONTINUE;
    response
}

async fn send(
    mut respond: SendResponse<Bytes>,
    response: Response<ResponseBody>,
    with_body: bool,
    progress: &Progress,
) -> Option<()> {
    let (mut head, mut answer) = response.into_parts();
    let may_have_length = !matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if let Some(length) = answer.size_hint().exact().filter(|_| may_have_length) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    let is_bodiless = answer.is_end_stream() || !with_body;
    let mut sender = BodySender::for_response(
        respond.send_response(Response::from_parts(head, ()), is_bodiless).ok()?,
    );
    let sending = poll_fn(|cx| sender.poll_send(cx, &mut answer, progress));
    let is_sent = is_bodiless
        || tokio::select! {
            biased;
            sent = sending => sent.is_ok(),
            () = progress.stalled() => false,
        };
    if !is_sent {
        drop(answer);
        // A reset discards what is queued, so that gets its turn first.
        tokio::task::yield_now().await;
        sender.reset(Reason::INTERNAL_ERROR);
        return None;
    }
    if let Some(upload) = answer.take_unfinished_upload() {
        Box::pin(upload).await;
    }
    Some(())
}

async fn run_tunnel(
    mut respond: SendResponse<Bytes>,
    response: Response<ResponseBody>,
    tunnel: Box<Tunnel>,
    mut body: IncomingBody,
    progress: &Progress,
) -> Option<()> {
    let mut sender =
        BodySender::for_response(respond.send_response(response.map(drop), false).ok()?);
    let pieces = futures_util::stream::poll_fn(|cx| body.poll_piece(cx).map(Result::transpose));
    let from_client = StreamReader::new(pieces.map_err(|Truncated| io::ErrorKind::ConnectionReset));
    let (to_client, outgoing) = io::duplex(16 * 1024);
    let mut outgoing = StreamBody::new(ReaderStream::new(outgoing).map_ok(Frame::data));
    let sending = async {
        tokio::select! {
            sent = poll_fn(|cx| sender.poll_send(cx, &mut outgoing, progress)) => sent.map_err(drop),
            () = progress.stalled() => Err(()),
        }
    };
    let carrying = async {
        tunnel.run(io::join(from_client, to_client)).await;
        Ok(())
    };
    tokio::try_join!(sending, carrying).ok().map(drop)
}
