//! A response body, and the connection that it keeps busy.

use std::sync::{Arc, Weak};

use super::{http1, http2, pool::Pool};
use crate::body::{IncomingBody, progress::Progress};

/// A response body. Dropping it ends the exchange, and cancels what is unfinished.
pub struct Download {
    pub body: IncomingBody,
    pub progress: Progress,
    /// The connection or stream that carries the exchange. Only `drop` takes it.
    in_use: Option<InUse>,
    pool: Arc<Pool>,
}

/// What an exchange occupies until it ends.
pub enum InUse {
    Http1(http1::Connection),
    Http2(http2::OpenStream),
}

impl Download {
    /// Ties `body` to what carries it, which goes back to `pool` when this is dropped.
    pub fn new(body: IncomingBody, in_use: InUse, progress: Progress, pool: Arc<Pool>) -> Self {
        Self { body, progress, in_use: Some(in_use), pool }
    }

    /// Whether the answer is complete while the request's body is still being sent.
    pub fn upload_goes_on(&self) -> bool {
        if !self.body.has_ended() {
            return false;
        }
        match &self.in_use {
            Some(InUse::Http2(stream)) => stream.is_uploading(),
            Some(InUse::Http1(_)) | None => !self.progress.upload_is_complete(),
        }
    }

    /// Waits until the request's body has been sent, or can be sent no further.
    pub async fn finish_upload(&mut self) {
        match &mut self.in_use {
            Some(InUse::Http1(connection)) => connection.finish().await,
            Some(InUse::Http2(stream)) => {
                if let Some(task) = &mut stream.upload {
                    let _ = task.await;
                }
            }
            None => {}
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        match self.in_use.take() {
            Some(InUse::Http1(connection)) => {
                self.progress.set_gateway_socket(Weak::new());
                // A connection in the middle of either message cannot carry another request.
                let is_reusable = self.body.has_ended() && self.progress.upload_is_complete();
                if is_reusable {
                    self.pool.check_in(connection);
                }
            }
            Some(InUse::Http2(mut stream)) => {
                if self.body.is_sender_done() && !stream.is_uploading() {
                    stream.mark_finished();
                }
                // Its permit must be free before a waiting request is told to look for one.
                drop(stream);
                self.pool.note_stream_ended();
            }
            None => {}
        }
    }
}
