//! Reading an answer whole, within a bound.

use std::{borrow::Cow, future::poll_fn};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE},
};

use super::Download;
use crate::{body::Truncated, failure::UpstreamError, header_value::is_media_type};

/// A whole answer to one of the relay's own requests.
pub struct BufferedResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl BufferedResponse {
    /// Reads a whole answer. A success must be uncompressed and fit in `max_length`. Any other
    /// answer is cut short if it does not fit, since only its status matters.
    pub(super) async fn read(
        response: Response<Download>,
        max_length: usize,
    ) -> Result<Self, UpstreamError> {
        let (head, mut download) = response.into_parts();
        if head.status.is_success() && is_compressed(&head.headers) {
            return Err(UpstreamError::Compressed);
        }
        let mut body = Vec::new();
        while let Some(piece) = next_piece(&mut download).await? {
            if body.len() + piece.len() > max_length {
                if head.status.is_success() {
                    return Err(UpstreamError::ResponseTooLarge);
                }
                break;
            }
            body.extend_from_slice(&piece);
        }
        Ok(Self { status: head.status, headers: head.headers, body: body.into() })
    }

    /// The body as JSON readers want it: no byte-order mark, and no bytes that are not UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        let unmarked = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body);
        String::from_utf8_lossy(unmarked)
    }

    pub fn has_type(&self, media_type: &str) -> bool {
        self.headers.get(CONTENT_TYPE).is_some_and(|value| is_media_type(value, media_type))
    }
}

fn is_compressed(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(CONTENT_ENCODING).iter().map(HeaderValue::as_bytes);
    codings.any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
}

async fn next_piece(download: &mut Download) -> Result<Option<Bytes>, UpstreamError> {
    let piece = poll_fn(|cx| download.body.poll_piece(cx)).await;
    piece.map_err(|Truncated| UpstreamError::Terminated)
}
