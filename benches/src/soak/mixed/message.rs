//! The messages of the mixed run. Everything about one follows from its number, which opens both
//! its bodies, so that client and gateway can each tell what should have arrived.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::stream::{self, StreamExt};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Incoming;
use tokio::time::sleep;

use crate::client::{Body, streamed, whole};
use crate::soak::noise::NOISE;

const NUMBER_BYTES: usize = size_of::<u64>();
const LARGEST_BODY: usize = 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The client gives up on the request: an HTTP/2 reset, or an HTTP/1.1 close.
    AbortedUpload,
    /// The client's socket closes, with no goodbye from TLS or HTTP/2.
    HangUp,
    AbandonedDownload,
    CutResponse,
    /// The gateway reads the request and then resets, which tempts a relay to try again.
    NoResponse,
}

pub struct Message {
    pub number: u64,
    pub route: usize,
    pub is_chunked: bool,
    pub status: StatusCode,
    pub fault: Option<Fault>,
    pub request: Content,
    pub response: Content,
}

impl Message {
    pub fn new(number: u64) -> Self {
        let mut random = Rng::with_seed(number);
        let is_chunked = random.u8(..4) == 0;
        let mut message = Self {
            number,
            route: random.usize(..super::gateways::COUNT),
            is_chunked,
            status: match random.u8(..50) {
                0 => StatusCode::BAD_REQUEST,
                1 => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::OK,
            },
            fault: match random.u16(..500) {
                0 => Some(Fault::AbortedUpload),
                1 => Some(Fault::HangUp),
                2 => Some(Fault::AbandonedDownload),
                3 => Some(Fault::CutResponse),
                4 => Some(Fault::NoResponse),
                _ => None,
            },
            request: Content::new(number, is_chunked, &mut random),
            response: Content::new(number, is_chunked, &mut random),
        };
        // HAProxy 2.6 passes on a cut answer as complete, unless it has a length.
        let is_behind_haproxy = message.route == super::gateways::COUNT - 1;
        message.response.declares_length |=
            is_behind_haproxy && message.fault == Some(Fault::CutResponse);
        message
    }

    pub fn number_in(body: &[u8]) -> Option<u64> {
        body.first_chunk().copied().map(u64::from_be_bytes)
    }
}

pub struct Content {
    number: u64,
    noise: Bytes,
    declares_length: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Arrival {
    Intact,
    /// Cut short, and seen to be.
    Cut,
    /// Cut short, yet it ended as a complete body does.
    FalselyComplete,
    Wrong,
}

impl Content {
    fn new(number: u64, is_chunked: bool, random: &mut Rng) -> Self {
        let length = match random.u16(..1000) {
            0..2 => random.usize(64 * 1024..LARGEST_BODY),
            2..50 => random.usize(2048..80 * 1024),
            _ => random.usize(2..2048),
        };
        let offset = random.usize(..LARGEST_BODY);
        Self {
            number,
            noise: NOISE.slice(offset..offset + length),
            declares_length: !is_chunked && random.u8(..8) > 0,
        }
    }

    fn bytes(&self) -> Bytes {
        [&self.number.to_be_bytes(), &*self.noise].concat().into()
    }

    /// The first half holds the whole number.
    fn halves(&self) -> [Bytes; 2] {
        let mut first = self.bytes();
        let second = first.split_off(NUMBER_BYTES + self.noise.len() / 2);
        [first, second]
    }

    pub fn declared_length(&self) -> Option<usize> {
        let length = NUMBER_BYTES + self.noise.len();
        self.declares_length.then_some(length)
    }

    pub fn body(&self) -> Body {
        if self.declares_length {
            return whole(self.bytes());
        }
        streamed(stream::iter(self.halves().map(Ok)))
    }

    pub fn stalled_body(&self) -> Body {
        let [first, _] = self.halves();
        streamed(stream::iter([Ok(first)]).chain(stream::pending()))
    }

    /// Sends half, gives it time to cross the relay, calls `before_failing` and fails.
    pub fn cut_body(&self, before_failing: impl FnOnce() + Send + 'static) -> Body {
        let [first, _] = self.halves();
        streamed(stream::iter([Ok(first)]).chain(stream::once(async {
            sleep(Duration::from_millis(10)).await;
            before_failing();
            Err(io::Error::other("cut on purpose"))
        })))
    }

    pub fn judge(&self, received: &Received) -> Arrival {
        let expected = self.bytes();
        if !expected.starts_with(&received.bytes) {
            Arrival::Wrong
        } else if !received.ended_cleanly {
            Arrival::Cut
        } else if received.bytes.len() < expected.len() {
            Arrival::FalselyComplete
        } else {
            Arrival::Intact
        }
    }
}

pub struct Received {
    pub bytes: Vec<u8>,
    pub ended_cleanly: bool,
}

pub async fn receive(mut body: Incoming) -> Received {
    let mut bytes = Vec::new();
    let ended_cleanly = loop {
        match body.frame().await {
            Some(Ok(frame)) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Some(Err(_)) => break false,
            None => break true,
        }
    };
    Received { bytes, ended_cleanly }
}
