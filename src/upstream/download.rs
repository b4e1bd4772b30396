//! A response body, and the connection that it keeps busy.

use std::sync::Arc;

use super::{http1, http2, pool::Pool};
use crate::wire::{body::IncomingBody, progress::Progress};

/// A response body. Dropping it ends the exchange, and cancels what is unfinished.
pub struct Download {
    pub body: IncomingBody,
    pub progress: Progress,
    in_use: Option<InUse>,
    pool: Arc<Pool>,
}

pub enum InUse {
    Http1(http1::Connection),
    Http2(http2::OpenStream),
}

impl Download {
    pub fn new(body: IncomingBody, progress: Progress, in_use: InUse, pool: Arc<Pool>) -> Self {
        Self { body, progress, in_use: Some(in_use), pool }
    }

    /// Whether the answer is complete, and the server has not stopped the upload.
    pub fn upload_goes_on(&self) -> bool {
        self.body.has_ended()
            && match &self.in_use {
                Some(InUse::Http2(stream)) => {
                    stream.upload.as_ref().is_some_and(|task| !task.is_finished())
                }
                _ => !self.progress.upload_is_complete(),
            }
    }

    pub async fn finish_upload(&mut self) {
        match &mut self.in_use {
            Some(InUse::Http1(connection)) => connection.finish().await,
            Some(InUse::Http2(http2::OpenStream { upload: Some(task), .. })) => drop(task.await),
            _ => {}
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        match self.in_use.take() {
            Some(InUse::Http1(connection))
                if self.body.has_ended() && self.progress.upload_is_complete() =>
            {
                self.pool.check_in(Some(connection))
            }
            Some(InUse::Http2(stream)) => {
                drop(stream);
                self.pool.check_in(None);
            }
            _ => {}
        }
    }
}
