//! Promise 4: a gateway's body on its way to the client. It ends only if the gateway finished it.
//!
//! Pieces pass through unchanged. If the gateway breaks off, or sends more than the route allows,
//! the failure is stored in the request's [`Outcome`], and every later read of the download gives
//! that failure. The servers turn it into a reset or a close. A stall gives no error here: the
//! servers time it, and drop the body. A body that is dropped before its end works out whose doing
//! that was, for the log and the metrics.

use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::time::Instant;

use super::route::RoutePermit;
use crate::{
    body::{
        Truncated,
        progress::{Stage, UploadState},
    },
    failure::{Failure, UpstreamError},
    telemetry::Outcome,
    upstream::Download,
};

/// The gateway's response body. It holds the request's permit until it ends or is dropped.
pub struct GatewayBody {
    download: Download,
    max_length: u64,
    _permit: RoutePermit,
    outcome: Outcome,
}

impl GatewayBody {
    pub fn new(
        download: Download,
        max_length: u64,
        permit: RoutePermit,
        outcome: Outcome,
    ) -> Box<Self> {
        Box::new(Self { download, max_length, _permit: permit, outcome })
    }

    /// The next piece for the client, or `None` once the gateway has finished the body.
    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        if let Some(failure) = self.outcome.failure {
            return Poll::Ready(Err(failure));
        }
        let Download { body, progress, .. } = &mut self.download;
        let failure = match body.poll_piece(cx) {
            Poll::Pending => {
                progress.await_gateway();
                return Poll::Pending;
            }
            Poll::Ready(Err(Truncated)) => progress.blame(UpstreamError::Terminated.into()),
            Poll::Ready(Ok(_)) if body.received() > self.max_length => {
                UpstreamError::ResponseTooLarge.into()
            }
            Poll::Ready(Ok(None)) => return Poll::Ready(Ok(None)),
            Poll::Ready(Ok(Some(piece))) => {
                progress.record_answer(body.received(), body.declared_length());
                return Poll::Ready(Ok(Some(piece)));
            }
        };
        // Failing on the next poll lets what came before the cut be written first.
        self.outcome.failure = Some(failure);
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Whether the answer has ended while the request's body is still being sent.
    pub fn upload_goes_on(&self) -> bool {
        self.download.upload_goes_on()
    }

    /// Sends the rest of the request's body, until it ends or stalls.
    pub async fn finish_upload(mut self: Box<Self>) {
        let progress = self.download.progress.clone();
        progress.await_gateway();
        tokio::select! {
            () = self.download.finish_upload() => {}
            () = progress.stalled() => {}
        }
    }

    /// Whether the gateway finished the body, and all of it has been handed on.
    pub fn is_complete(&self) -> bool {
        self.download.body.has_ended() && self.outcome.failure.is_none()
    }

    /// How many bytes the gateway has yet to send; `None` if it declared no length.
    pub fn remaining(&self) -> Option<u64> {
        let body = &self.download.body;
        body.declared_length().map(|length| length.saturating_sub(body.received()))
    }
}

impl Drop for GatewayBody {
    fn drop(&mut self) {
        let progress = &self.download.progress;
        let snapshot = progress.snapshot();
        self.outcome.request_bytes = snapshot.uploaded;
        self.outcome.response_bytes = self.download.body.received();
        if self.download.body.has_ended() || self.outcome.failure.is_some() {
            return;
        }

        // The body was dropped before its end: the relay gave it up, the client left, or one side
        // stalled. A gateway that still waits for the client's upload is not to blame.
        let awaits_gateway = snapshot.stage == Stage::AwaitingAnswer
            && snapshot.upload != UploadState::AwaitingClient;
        if snapshot.given_up.is_some() {
            self.outcome.failure = snapshot.given_up;
        } else if Instant::now() < progress.stalls_at() {
            self.outcome.client_left = true;
        } else if awaits_gateway {
            self.outcome.failure = Some(Failure::Gateway(UpstreamError::ResponseTimeout));
        } else {
            self.outcome.failure = Some(Failure::ClientStalled);
        }
    }
}
