//! HTTP/2 frame by frame, for what well-behaved libraries refuse to send.

use tokio::{io::BufReader, net::TcpStream};
use tokio_rustls::TlsAcceptor;

use super::*;

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub struct Frames(BufReader<Box<dyn Io>>);

pub struct RawFrame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// HPACK with no compression.
pub fn header_block(fields: &[(&str, &str)]) -> Vec<u8> {
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    fields.iter().flat_map(literal).collect()
}

pub fn post_frame(stream: u32, more: &[(&str, &str)]) -> Vec<u8> {
    typed_post_frame(stream, WHOLE, more)
}

pub fn typed_post_frame(stream: u32, media_type: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let usual = [
        (":method", "POST"),
        (":scheme", "https"),
        (":authority", "relay.test"),
        (":path", "/"),
        ("content-type", media_type),
    ];
    frame(HEADERS, END_HEADERS, stream, &header_block(&[&usual, more].concat()))
}

pub fn ok_frames(stream: u32, body: &[u8]) -> Vec<u8> {
    [
        frame(HEADERS, END_HEADERS, stream, &header_block(&[(":status", "200")])),
        frame(DATA, END_STREAM, stream, body),
    ]
    .concat()
}

pub fn goaway(last_stream: u32) -> Vec<u8> {
    frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), [0; 4]].concat())
}

impl Frames {
    pub async fn to_relay(relay: &Relay) -> Self {
        Self::on(relay.raw(Wire::Http2, [PREFACE, &frame(SETTINGS, 0, 0, b"")].concat()).await)
    }

    /// A client's end, on which the preface has been sent.
    pub fn on(stream: Box<dyn Io>) -> Self {
        Self(BufReader::new(stream))
    }

    /// The gateway's end, with 128 streams and windows that never fill.
    pub async fn from_relay(stream: TcpStream) -> Self {
        static TLS: std::sync::LazyLock<TlsAcceptor> =
            std::sync::LazyLock::new(|| server_tls("h2", false).into());
        Self::over(TLS.accept(stream).await.unwrap()).await
    }

    pub async fn over(stream: impl Io + 'static) -> Self {
        let mut frames = Self(BufReader::new(Box::new(stream)));
        frames.0.read_exact(&mut [0; PREFACE.len()]).await.unwrap();
        frames.write(&frame(SETTINGS, 0, 0, b"\0\x03\0\0\0\x80\0\x04\x10\0\0\0")).await;
        frames.write(&frame(WINDOW_UPDATE, 0, 0, b"\x10\0\0\0")).await;
        frames
    }

    /// False once the peer has closed.
    pub async fn write(&mut self, bytes: &[u8]) -> bool {
        soon(self.0.write_all(bytes)).await.is_ok() && self.0.flush().await.is_ok()
    }

    /// Acknowledges SETTINGS, and nothing else.
    pub async fn next(&mut self) -> Option<RawFrame> {
        let mut head = [0; 9];
        soon(self.0.read_exact(&mut head)).await.ok()?;
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        self.0.read_exact(&mut payload).await.ok()?;
        if head[3..5] == [SETTINGS, 0] {
            self.write(&frame(SETTINGS, 1, 0, b"")).await;
        }
        Some(RawFrame {
            kind: head[3],
            flags: head[4],
            stream: u32::from_be_bytes(head[5..].try_into().unwrap()),
            payload,
        })
    }

    pub async fn next_of(&mut self, kind: u8) -> Option<RawFrame> {
        loop {
            match self.next().await {
                Some(frame) if frame.kind != kind => {}
                found => return found,
            }
        }
    }

    /// The stream and body of the next message, where only one is under way.
    pub async fn next_body(&mut self) -> Option<(u32, Vec<u8>)> {
        let mut body = Vec::new();
        loop {
            let frame = self.next_of(DATA).await?;
            body.extend(frame.payload);
            if frame.flags & END_STREAM != 0 {
                return Some((frame.stream, body));
            }
        }
    }
}
