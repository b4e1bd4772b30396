//! One HTTP/2 stream from a client: its request, and then its answer or its tunnel.
//!
//! A stream ends cleanly only when all of its answer has been handed to h2. Any other way out
//! resets it, as h2 does for a stream that is dropped unfinished. So what is cut looks cut.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use h2::{Reason, RecvStream, server::SendResponse};
use http::{
    HeaderMap, Method, Response, StatusCode,
    header::{CONTENT_LENGTH, EXPECT},
};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body, Frame};
use tokio::{io, time::timeout};
use tokio_util::io::{ReaderStream, StreamReader};

use super::{
    Server,
    request::{Disposition, Request},
};
use crate::{
    body::{
        IncomingBody, Truncated,
        progress::Progress,
        recv_queue::OnDrop,
        sender::{BodySender, Stopped},
    },
    bounds::LINGER_TIME,
    capacity::RequestClaim,
    client_id::Peer,
    relay::{ResponseBody, Tunnel},
};

/// How much of a tunnel's output may wait for the client.
const TUNNEL_BUFFER: usize = 16 * 1024;

/// Which parts of an answer the client has asked for.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    HeadOnly,
    HeadAndBody,
}

/// An answer that h2 has in full, and has yet to write. Its client may never take it.
pub struct QueuedAnswer {
    sender: BodySender,
    /// Lives for as long as a piece of the answer is unwritten.
    claim: Weak<RequestClaim>,
    is_new: bool,
}

pub async fn serve(
    server: &Server,
    peer: Peer,
    claim: Arc<RequestClaim>,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
) -> Option<QueuedAnswer> {
    let progress = claim.progress();
    let (head, body) = request.into_parts();
    let mut body = IncomingBody::http2(body, &head.headers, OnDrop::Discard, progress);
    let receiving = body.take_task();
    let request = Request { peer, head, body, cannot_relay: None };
    let sender = answer(server, request, respond, &claim).await;

    // What the client still sends is discarded, so that it gets to read its answer.
    if let Some(receiving) = receiving {
        tokio::select! {
            _ = Box::pin(timeout(LINGER_TIME, receiving)) => {}
            _ = progress.given_up() => {}
        }
    }
    Some(QueuedAnswer { sender: sender?, claim: Arc::downgrade(&claim), is_new: true })
}

impl QueuedAnswer {
    /// Resolves when the answer has been written, or has been given up and reset.
    pub fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(claim) = self.claim.upgrade() else { return Poll::Ready(()) };
        ready!(claim.progress().poll_given_up(cx));
        // The status of a request that was given up has this one chance to be written.
        if std::mem::take(&mut self.is_new) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.sender.reset(Reason::INTERNAL_ERROR);
        Poll::Ready(())
    }
}

/// Gets the request's answer, and hands it to h2. Gives the stream back if h2 has all of it.
async fn answer(
    server: &Server,
    request: Request,
    mut respond: SendResponse<Bytes>,
    claim: &Arc<RequestClaim>,
) -> Option<BodySender> {
    let head = &request.head;
    let expects_continue = expects_continue(&head.headers);
    let wanted = if head.method == Method::HEAD { Wanted::HeadOnly } else { Wanted::HeadAndBody };

    // A 100 Continue is owed once the request is forwarded. The callback only notes that, because
    // `respond` is in use below.
    let owes_continue = AtomicBool::new(false);
    let mut handling =
        pin!(request.handle(server, claim, || owes_continue.store(expects_continue, Relaxed)));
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
            Box::pin(run_tunnel(respond, response, tunnel, body, claim.progress())).await;
            return None;
        }
        Disposition::Unread(body) => {
            // This starts to discard what the client still sends.
            drop(body);
        }
        Disposition::Forwarded => {}
    }
    send(respond, response, wanted, claim).await
}

fn expects_continue(headers: &HeaderMap) -> bool {
    headers.get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

fn continue_response() -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = StatusCode::CONTINUE;
    response
}

/// Sends an answer, and then lets an upload that the gateway still reads run to its end.
async fn send(
    mut respond: SendResponse<Bytes>,
    response: Response<ResponseBody>,
    wanted: Wanted,
    claim: &Arc<RequestClaim>,
) -> Option<BodySender> {
    let progress = claim.progress();
    let (mut head, mut answer) = response.into_parts();
    let may_have_length = !matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if may_have_length && let Some(length) = answer.size_hint().exact() {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    let is_bodiless = answer.is_end_stream() || wanted == Wanted::HeadOnly;
    let stream = respond.send_response(Response::from_parts(head, ()), is_bodiless).ok()?;
    let mut sender = BodySender::for_response(stream);

    if !is_bodiless {
        let is_sent = tokio::select! {
            biased;
            sent = poll_fn(|cx| poll_send_body(cx, &mut sender, &mut answer, claim)) => {
                sent.is_ok()
            }
            () = progress.stalled() => false,
            _ = progress.given_up() => false,
        };
        if !is_sent {
            // The gateway's side and the route's permit are let go at once.
            drop(answer);
            // A reset discards what h2 has queued. Yielding gives h2 one chance to write that.
            tokio::task::yield_now().await;
            sender.reset(Reason::INTERNAL_ERROR);
            return None;
        }
    }
    if let Some(upload) = answer.take_unfinished_upload() {
        tokio::select! {
            () = Box::pin(upload) => {}
            _ = progress.given_up() => {}
        }
    }
    Some(sender)
}

/// Hands h2 as much of `answer` as the client has room for.
fn poll_send_body(
    cx: &mut Context<'_>,
    sender: &mut BodySender,
    answer: &mut ResponseBody,
    claim: &Arc<RequestClaim>,
) -> Poll<Result<(), Stopped>> {
    let with_claim = |piece| Bytes::from_owner(Unwritten { piece, _claim: claim.clone() });
    let mut pieces = (&mut *answer).map_frame(|frame| frame.map_data(with_claim));
    sender.poll_send(cx, &mut pieces, |length| claim.progress().record_taken(length))
}

/// A piece of an answer that h2 has yet to write. It can outlive the work on its stream, so it
/// keeps its request listed, and with that its connection open.
struct Unwritten {
    piece: Bytes,
    _claim: Arc<RequestClaim>,
}

impl AsRef<[u8]> for Unwritten {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

/// Runs a tunnel over the stream's two bodies.
async fn run_tunnel(
    mut respond: SendResponse<Bytes>,
    response: Response<ResponseBody>,
    tunnel: Box<Tunnel>,
    mut body: IncomingBody,
    progress: &Progress,
) {
    let Ok(stream) = respond.send_response(response.map(drop), false) else { return };
    let mut sender = BodySender::for_response(stream);

    // The tunnel reads and writes bytes, and the stream carries pieces of bodies.
    let pieces = futures_util::stream::poll_fn(|cx| body.poll_piece(cx).map(Result::transpose));
    let from_client = StreamReader::new(pieces.map_err(|Truncated| io::ErrorKind::ConnectionReset));
    let (to_client, outgoing) = io::duplex(TUNNEL_BUFFER);
    let mut outgoing = StreamBody::new(ReaderStream::new(outgoing).map_ok(Frame::data));

    let sending = async {
        tokio::select! {
            sent = poll_fn(|cx| sender.poll_send(cx, &mut outgoing, |_| progress.touch())) => {
                sent.map_err(|_| Truncated)
            }
            () = progress.stalled() => Err(Truncated),
        }
    };
    let carrying = async {
        tunnel.run(io::join(from_client, to_client)).await;
        Ok(())
    };
    // What a finished tunnel has written is still sent, but a failure to send ends the tunnel.
    let _ = tokio::try_join!(sending, carrying);
}
