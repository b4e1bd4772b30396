//! The messages of a scene. Everything about one follows from its role and its number, which opens
//! both its bodies, so that client and gateway can each tell what should have arrived.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::stream::{self, StreamExt};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Incoming;
use relay_bench::client::{Body, Http, streamed, whole};
use tokio::time::sleep;

use super::scene::{Framing, ROUTES, Scene};
use crate::noise::NOISE;

const NUMBER_BYTES: usize = size_of::<u64>();
const PAYMENT_BYTES: usize = 8 * 1024;
const PAUSE: Duration = Duration::from_secs(3);
/// A body of up to this size is never cut, unless its client stalls.
pub const SMALL_BODY: usize = 64 * 1024;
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

/// Who sends a message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// A busy client. The message may have any size, and one in a hundred has a fault.
    Traffic,
    /// A wallet, whose answer the gateway holds back.
    Payment,
    /// A wallet on a slow and distant link. It pauses in one payment of three.
    Phone,
    /// A client from a network that the relay has not met.
    Newcomer,
}

pub struct Message {
    pub number: u64,
    pub role: Role,
    pub route: usize,
    pub is_chunked: bool,
    pub status: StatusCode,
    pub fault: Option<Fault>,
    pub pauses: bool,
    pub request: Content,
    pub response: Content,
}

impl Message {
    pub fn new(number: u64, role: Role, scene: &Scene) -> Self {
        let random = &mut Rng::with_seed(scene.message_seed.wrapping_add(number));
        let is_chunked = match scene.framing {
            Framing::Whole => false,
            Framing::Chunked => true,
            Framing::Both => random.u8(..4) == 0,
        };
        let (request_length, response_length) = match role {
            Role::Traffic => (traffic_length(random), traffic_length(random)),
            Role::Payment if random.bool() => (PAYMENT_BYTES, scene.largest_payment_answer),
            Role::Payment => (PAYMENT_BYTES, random.usize(16..scene.largest_payment_answer)),
            Role::Phone => (PAYMENT_BYTES / 2, random.usize(16..=SMALL_BODY)),
            Role::Newcomer => (512, 512),
        };
        let mut route = random.usize(..ROUTES);
        if role == Role::Newcomer && scene.restarting_gateway == Some(route) {
            route = (route + 1) % ROUTES;
        }
        let mut message = Self {
            number,
            role,
            route,
            is_chunked,
            status: match random.u8(..50) {
                0 => StatusCode::BAD_REQUEST,
                1 => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::OK,
            },
            fault: if role == Role::Traffic { draw_fault(random) } else { None },
            pauses: role == Role::Phone && random.u8(..3) == 0,
            request: Content::new(number, request_length, is_chunked, random),
            response: Content::new(number, response_length, is_chunked, random),
        };
        // HAProxy 2.6 passes on a cut answer as complete, unless it has a length.
        let may_be_cut = message.fault == Some(Fault::CutResponse)
            || message.response.is_large()
            || scene.restarting_gateway == Some(route);
        if may_be_cut && scene.crosses_haproxy(route) {
            message.response.declares_length = true;
        }
        // It does the same to a cut upload that it sends on over HTTP/2. A busy client that hangs
        // up can cut any of its uploads.
        if role == Role::Traffic && scene.balancer.is_some_and(|leg| leg.http == Http::Two) {
            message.request.declares_length = true;
        }
        message
    }

    pub fn number_in(body: &[u8]) -> Option<u64> {
        body.first_chunk().copied().map(u64::from_be_bytes)
    }
}

fn traffic_length(random: &mut Rng) -> usize {
    match random.u16(..1000) {
        0..2 => random.usize(SMALL_BODY..LARGEST_BODY),
        2..50 => random.usize(2048..80 * 1024),
        _ => random.usize(NUMBER_BYTES + 2..2048),
    }
}

fn draw_fault(random: &mut Rng) -> Option<Fault> {
    match random.u16(..500) {
        0 => Some(Fault::AbortedUpload),
        1 => Some(Fault::HangUp),
        2 => Some(Fault::AbandonedDownload),
        3 => Some(Fault::CutResponse),
        4 => Some(Fault::NoResponse),
        _ => None,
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
    fn new(number: u64, length: usize, is_chunked: bool, random: &mut Rng) -> Self {
        let offset = random.usize(..LARGEST_BODY);
        Self {
            number,
            noise: NOISE.slice(offset..offset + length - NUMBER_BYTES),
            declares_length: !is_chunked && random.u8(..8) > 0,
        }
    }

    pub fn is_large(&self) -> bool {
        NUMBER_BYTES + self.noise.len() > SMALL_BODY
    }

    pub fn bytes(&self) -> Bytes {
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

    pub fn pausing_body(&self) -> Body {
        let [first, second] = self.halves();
        streamed(stream::iter([Ok(first)]).chain(stream::once(async {
            sleep(PAUSE).await;
            Ok(second)
        })))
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
