//! A WebSocket as a stream of bytes, which its binary messages carry.

use std::{future::ready, io};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, TryStreamExt};
use tokio::io::{AsyncRead, AsyncWrite, join};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Message,
        protocol::{Role, WebSocketConfig},
    },
};
use tokio_util::io::{CopyToBytes, SinkWriter, StreamReader};

const MAX_MESSAGE: usize = 64 * 1024;

/// Speaks WebSocket on `upgraded`, whose handshake is over.
pub async fn byte_stream<S: AsyncRead + AsyncWrite + Unpin>(
    upgraded: S,
    role: Role,
) -> impl AsyncRead + AsyncWrite + Unpin {
    let config = WebSocketConfig::default()
        .read_buffer_size(4096)
        .write_buffer_size(0)
        .max_write_buffer_size(2 * MAX_MESSAGE)
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let websocket = WebSocketStream::from_raw_socket(upgraded, role, Some(config)).await;
    let (sink, stream) = websocket.split();
    let incoming =
        stream.map_err(io::Error::other).try_filter_map(|message| ready(payload(message)));
    let outgoing = sink
        .sink_map_err(io::Error::other)
        .with(|bytes: Bytes| ready(io::Result::Ok(Message::Binary(bytes))));
    join(StreamReader::new(incoming), SinkWriter::new(CopyToBytes::new(outgoing)))
}

/// The bytes that a message carries; `None` for a control message.
fn payload(message: Message) -> io::Result<Option<Bytes>> {
    match message {
        Message::Binary(bytes) => Ok(Some(bytes)),
        Message::Text(_) => Err(io::ErrorKind::InvalidData.into()),
        _ => Ok(None),
    }
}
