//! Promise 4: a gateway's body on its way to the client. It ends only if the gateway finished it.

use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::time::Instant;

use super::route::RoutePermit;
use crate::{
    failure::{Failure, UpstreamError},
    telemetry::Outcome,
    upstream::Download,
    wire::{body::Truncated, progress::UploadState},
};

/// The gateway's response body. It holds the request's permit until it ends or is dropped.
pub struct Relayed {
    download: Download,
    max_length: u64,
    awaits_gateway: bool,
    _permit: RoutePermit,
    outcome: Outcome,
}

impl Relayed {
    pub fn new(
        download: Download,
        max_length: u64,
        permit: RoutePermit,
        outcome: Outcome,
    ) -> Box<Self> {
        Box::new(Self { download, max_length, awaits_gateway: false, _permit: permit, outcome })
    }

    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Failure>> {
        if let Some(failure) = self.outcome.failure {
            return Poll::Ready(Err(failure));
        }
        let polled = self.download.body.poll_piece(cx);
        self.awaits_gateway = polled.is_pending();
        let failure = match std::task::ready!(polled) {
            Err(Truncated) => {
                self.download.progress.blame(Failure::Gateway(UpstreamError::Terminated))
            }
            Ok(_) if self.download.body.received() > self.max_length => {
                Failure::Gateway(UpstreamError::ResponseTooLarge)
            }
            Ok(piece) => {
                self.download.progress.record_answer(self.download.body.received());

                return Poll::Ready(Ok(piece));
            }
        };
        // Failing on the next poll lets what came before the cut be written first.
        self.outcome.failure = Some(failure);
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    pub fn upload_goes_on(&self) -> bool {
        self.download.upload_goes_on()
    }

    pub async fn finish_upload(mut self: Box<Self>) {
        let progress = self.download.progress.clone();
        tokio::select! {
            () = self.download.finish_upload() => {}
            () = progress.stalled() => {}
        }
    }

    pub fn is_complete(&self) -> bool {
        self.download.body.has_ended() && self.outcome.failure.is_none()
    }

    pub fn remaining(&self) -> Option<u64> {
        let body = &self.download.body;
        body.declared_length().map(|length| length.saturating_sub(body.received()))
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        let progress = &self.download.progress;
        let snapshot = progress.snapshot();
        self.outcome.request_bytes = snapshot.uploaded;
        self.outcome.response_bytes = self.download.body.received();
        if self.download.body.has_ended() || self.outcome.failure.is_some() {
            return;
        }
        if Instant::now() < progress.stalls_at() {
            self.outcome.client_left = true;
        } else if self.awaits_gateway && snapshot.upload != UploadState::AwaitingClient {
            self.outcome.failure = Some(Failure::Gateway(UpstreamError::ResponseTimeout));
        } else {
            self.outcome.failure = Some(Failure::ClientStalled);
        }
    }
}
