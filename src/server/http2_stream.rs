//! One HTTP/2 stream from a client: its request, and then its answer or its tunnel.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Poll,
};

use bytes::Bytes;
use futures_util::TryStreamExt;
use h2::{Reason, RecvStream, server::SendResponse};
use http::{
    Method, Response, StatusCode,
    header::{CONTENT_LENGTH, EXPECT},
};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body, Frame};
use tokio::io;
use tokio_util::io::{ReaderStream, StreamReader};

use super::{
    Server,
    request::{Disposition, Request},
};
use crate::{
    client_id::Peer,
    memory::{LEDGER, RequestClaim},
    relay::{ResponseBody, Tunnel},
    wire::{
        LINGER_TIME,
        body::{IncomingBody, Truncated},
        body_sender::BodySender,
        progress::Progress,
        recv_queue::OnDrop,
    },
};

/// A piece of an answer that h2 has yet to write. It can outlive the work on its stream, so it
/// keeps its request in the ledger, and with that its connection open.
struct Unwritten {
    piece: Bytes,
    _claim: Arc<RequestClaim>,
}

impl AsRef<[u8]> for Unwritten {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

/// Returning early resets the stream, so a cut shows as one.
pub async fn serve(
    server: &Server,
    peer: Peer,
    claim: Arc<RequestClaim>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Option<()> {
    let (head, body) = request.into_parts();
    let patience = if LEDGER.is_short() { LINGER_TIME / 10 } else { LINGER_TIME };
    let body = IncomingBody::http2(body, &head.headers, OnDrop::DiscardFor(patience));
    let expects_continue = head
        .headers
        .get(EXPECT)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    let wants_body = head.method != Method::HEAD;
    let owes_continue = AtomicBool::new(false);

    let request = Request { peer, head, body, cannot_relay: None };
    let mut handling =
        pin!(request.handle(server, &claim, || owes_continue.store(expects_continue, Relaxed)));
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
            return Box::pin(run_tunnel(respond, response, tunnel, body, claim.progress())).await;
        }
        Disposition::Unread(body) => drop(body),
        Disposition::Forwarded => {}
    }
    send(respond, response, wants_body, &claim).await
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
    claim: &Arc<RequestClaim>,
) -> Option<()> {
    let progress = claim.progress();
    let (mut head, mut answer) = response.into_parts();
    let may_have_length = !matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    if let Some(length) = answer.size_hint().exact().filter(|_| may_have_length) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    let is_bodiless = answer.is_end_stream() || !with_body;
    let mut sender = BodySender::for_response(
        respond.send_response(Response::from_parts(head, ()), is_bodiless).ok()?,
    );
    let hold = |piece| Bytes::from_owner(Unwritten { piece, _claim: claim.clone() });
    let sending = poll_fn(|cx| {
        let mut pieces = (&mut answer).map_frame(|frame| frame.map_data(hold));
        let sent = sender.poll_send(cx, &mut pieces, progress);
        if sent.is_pending() {
            answer.read_ahead(cx);
        }
        sent
    });
    let is_sent = is_bodiless
        || tokio::select! {
            biased;
            sent = sending => sent.is_ok(),
            () = progress.stalled() => false,
            _ = progress.given_up() => false,
        };
    if !is_sent {
        drop(answer);
        // A reset discards what is queued, so that gets its turn first.
        tokio::task::yield_now().await;
        sender.reset(Reason::INTERNAL_ERROR);
        return None;
    }
    if let Some(upload) = answer.take_unfinished_upload() {
        tokio::select! {
            () = Box::pin(upload) => {}
            _ = progress.given_up() => {}
        }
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
