//! Promise 5: the only place where a client's request is sent a second time.
//!
//! An attempt takes the request's body, which cannot be cloned. Only `SendError::Unprocessed`
//! hands it back, so no other failure can lead to another attempt.

use std::sync::Arc;

use http::Response;

use super::{
    Download, RequestHead,
    download::InUse,
    pool::{Checkout, Pool},
    send_error::{Rejection, SendError},
    upload::Upload,
};
use crate::{failure::UpstreamError, telemetry::METRICS};

/// A gateway that is rotating its connections may turn one request away many times, and
/// still be serving.
const MAX_ATTEMPTS: u32 = 64;
/// A gateway that turns a request away outright gets few chances.
const MAX_OUTRIGHT_REJECTIONS: u32 = 4;

/// Sends a request on a connection from `pool`, and waits for the head of its answer.
pub async fn send(
    pool: &Arc<Pool>,
    head: &RequestHead<'_>,
    mut upload: Box<Upload>,
) -> Result<Response<Download>, UpstreamError> {
    let progress = upload.progress.clone();
    let mut attempts = FailedAttempts::default();
    loop {
        let checkout = pool.check_out().await?;
        // This fails if the relay has given the request up. The caller finds why in `progress`.
        progress.begin_delivery().map_err(|_| UpstreamError::Terminated)?;

        let sent = match checkout {
            Checkout::Http1(mut connection) => {
                let sent = connection.send(head, upload).await;
                sent.map(|response| (response, InUse::Http1(connection)))
            }
            Checkout::Http2(permit) => {
                let sent = permit.send(head, upload).await;
                sent.map(|(response, stream)| (response, InUse::Http2(stream)))
            }
        };
        let error = match sent {
            Ok((response, in_use)) => {
                return Ok(response.map(|body| Download::new(body, in_use, progress, pool.clone())));
            }
            Err(error) => error,
        };

        if error.failure() == UpstreamError::Http1Required {
            pool.stop_using_http2();
        }
        match error {
            SendError::MaybeProcessed(failure) => return Err(failure),
            SendError::Unprocessed { upload: unprocessed, failure, rejection } => {
                attempts.count(rejection);
                if attempts.are_used_up() {
                    return Err(failure);
                }
                upload = unprocessed.rewind().ok_or(failure)?;
            }
        }
        METRICS.retries.inc();
    }
}

/// The attempts at one request that the gateway did not process.
#[derive(Default)]
struct FailedAttempts {
    total: u32,
    rejected_outright: u32,
}

impl FailedAttempts {
    fn count(&mut self, rejection: Rejection) {
        self.total += 1;
        if rejection == Rejection::Outright {
            self.rejected_outright += 1;
        }
    }

    fn are_used_up(&self) -> bool {
        self.total >= MAX_ATTEMPTS || self.rejected_outright >= MAX_OUTRIGHT_REJECTIONS
    }
}
