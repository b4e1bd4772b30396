//! Promise 5: the only place where a client's request is sent a second time.

use std::sync::Arc;

use http::{HeaderMap, Method, Response};

use super::{
    Download,
    download::InUse,
    pool::{Checkout, Pool},
    send_error::SendError,
    upload::Upload,
};
use crate::{failure::UpstreamError, telemetry::METRICS, wire::url::Url};

/// A gateway that is rotating its connections may turn one request away many times, and
/// still be serving. One that turns it away outright gets few chances.
const MAX_ATTEMPTS: u32 = 64;
const MAX_REFUSALS: u32 = 4;

pub async fn send(
    pool: &Arc<Pool>,
    method: &Method,
    url: &Url,
    add_headers: impl Fn(&mut HeaderMap),
    mut upload: Box<Upload>,
) -> Result<Response<Download>, UpstreamError> {
    let progress = upload.progress.clone();
    let (mut attempts, mut refusals) = (0, 0);
    loop {
        let checkout = pool.check_out().await?;
        // The caller finds the real cause in `progress`.
        progress.begin_delivery().map_err(|_| UpstreamError::Terminated)?;
        let sent = match checkout {
            Checkout::Http1(mut connection) => {
                (connection.send(method, url, &add_headers, upload).await)
                    .map(|response| (response, InUse::Http1(connection)))
            }
            Checkout::Http2(permit) => (permit.send(method, url, &add_headers, upload).await)
                .map(|(response, stream)| (response, InUse::Http2(stream))),
        };
        let error = match sent {
            Ok((response, in_use)) => {
                return Ok(response.map(|body| Download::new(body, progress, in_use, pool.clone())));
            }
            Err(error) => error,
        };
        if error.failure() == UpstreamError::Http1Required {
            pool.stop_using_http2();
        }
        let SendError::Unprocessed { upload: unsent, failure, refused_outright } = error else {
            return Err(error.failure());
        };
        attempts += 1;
        refusals += u32::from(refused_outright);
        let may_retry = attempts < MAX_ATTEMPTS && refusals < MAX_REFUSALS;
        upload = unsent.rewind().filter(|_| may_retry).ok_or(failure)?;
        METRICS.retries.inc();
    }
}
