//! The body of any answer to a client.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::gateway_body::GatewayBody;
use crate::failure::Failure;

pub enum ResponseBody {
    /// A body that the relay made itself. It is left empty once it has been taken.
    Local(Bytes),
    Gateway(Box<GatewayBody>),
}

impl ResponseBody {
    /// Ends this body, and gives the rest of the upload if there is any: a gateway may complete
    /// its answer and go on reading. The upload lasts for as long as the future is polled.
    pub fn take_unfinished_upload(&mut self) -> Option<impl Future<Output = ()> + use<>> {
        match std::mem::replace(self, ResponseBody::Local(Bytes::new())) {
            ResponseBody::Gateway(relayed) if relayed.upload_goes_on() => {
                Some(relayed.finish_upload())
            }
            _ => None,
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            ResponseBody::Local(bytes) if bytes.is_empty() => Poll::Ready(None),
            ResponseBody::Local(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            ResponseBody::Gateway(relayed) => {
                relayed.poll_piece(cx).map(Result::transpose).map_ok(Frame::data)
            }
        }
    }

    /// Over HTTP/2 this puts END_STREAM on the last frame, so it must be false for a cut answer.
    fn is_end_stream(&self) -> bool {
        match self {
            ResponseBody::Local(bytes) => bytes.is_empty(),
            ResponseBody::Gateway(relayed) => relayed.is_complete(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            ResponseBody::Local(bytes) => SizeHint::with_exact(bytes.len() as u64),
            ResponseBody::Gateway(relayed) => {
                relayed.remaining().map(SizeHint::with_exact).unwrap_or_default()
            }
        }
    }
}
