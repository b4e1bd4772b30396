//! The ways in which clients try to make the relay hold memory, and the bytes that each sends.

use bytes::Bytes;
use relay_bench::client::{Http, REQUEST_TYPE};

use crate::frames::{
    CONTINUATION, DATA, END_HEADERS, END_STREAM, HEADERS, PING, RESET, chunked_post, fields, frame,
    get, post, post_block, preface, repeated_field,
};

const STREAMS: u32 = 250;
const FLOOD_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Abuse {
    UnreadLargeAnswersHttp1,
    UnreadLargeAnswersHttp2,
    UnfinishedHeads,
    UnfinishedBodiesHttp1,
    UnfinishedBodiesHttp2,
    IdleHttp2,
    IdleAfterHealthBurst,
    UnfinishedRefusedStreams,
    Unread64KibAnswers,
    UnreadAnswersWithoutLength,
    HpackReferences,
    HeaderBlockBehindPoll,
    PingFloodBehindPoll,
    JunkBehindPoll,
    UploadsToDeafGateway,
    Cancels,
    RefusedStreamsBehindPoll,
    HeadsWithoutBodies,
}

/// Connections that all do the same.
pub struct Gang {
    pub connections: usize,
    pub http: Http,
    pub script: Script,
}

#[derive(Clone)]
pub enum Script {
    /// Sends the bytes, and never reads.
    Send(Bytes),
    /// Sends the bytes, and reads whatever comes.
    SendAndRead(Bytes),
    /// Gets a long poll delivered, then sends the bytes, and never reads.
    PollThenSend(Bytes),
    /// Sends each of these in turn, and reads whatever comes.
    SendInTurns(Vec<Bytes>),
    /// Uploads on this many streams, as fast as flow control allows.
    Upload { streams: usize },
}

impl Abuse {
    pub const ALL: [Self; 18] = [
        Self::UnreadLargeAnswersHttp1,
        Self::UnreadLargeAnswersHttp2,
        Self::UnfinishedHeads,
        Self::UnfinishedBodiesHttp1,
        Self::UnfinishedBodiesHttp2,
        Self::IdleHttp2,
        Self::IdleAfterHealthBurst,
        Self::UnfinishedRefusedStreams,
        Self::Unread64KibAnswers,
        Self::UnreadAnswersWithoutLength,
        Self::HpackReferences,
        Self::HeaderBlockBehindPoll,
        Self::PingFloodBehindPoll,
        Self::JunkBehindPoll,
        Self::UploadsToDeafGateway,
        Self::Cancels,
        Self::RefusedStreamsBehindPoll,
        Self::HeadsWithoutBodies,
    ];

    /// The counts keep any five kinds, with 3,000 payments, within 20,000 descriptors.
    pub fn gangs(self) -> Vec<Gang> {
        let http1 = |connections, script| Gang { connections, http: Http::One, script };
        let http2 = |connections, script| Gang { connections, http: Http::Two, script };
        let filler = "a".repeat(60_000);
        match self {
            Self::UnreadLargeAnswersHttp1 => vec![http1(1000, unread_answer("/large-1"))],
            Self::UnreadLargeAnswersHttp2 => vec![http2(4, unread_answers("/large-2"))],
            Self::UnfinishedHeads => {
                let head = format!("POST /0 HTTP/1.1\r\nx: {filler}");
                vec![http1(4000, Script::Send(head.into()))]
            }
            // These two go to routes that honest clients use.
            Self::UnfinishedBodiesHttp1 => {
                let request = http1_head("/0", 64_000) + &filler;
                vec![http1(1000, Script::Send(request.into()))]
            }
            Self::UnfinishedBodiesHttp2 => vec![http2(20, Script::Send(tiny_posts("/1", 0)))],
            Self::IdleHttp2 => {
                let request = [preface(), get("/health", 1)].concat();
                vec![http2(1500, Script::SendAndRead(request.into()))]
            }
            Self::IdleAfterHealthBurst => {
                let burst = on_every_stream(|stream| get("/health", stream));
                vec![http2(500, Script::SendAndRead(burst))]
            }
            Self::UnfinishedRefusedStreams => {
                vec![http2(300, Script::SendAndRead(tiny_posts("/nowhere", 0)))]
            }
            Self::Unread64KibAnswers => {
                vec![http1(600, unread_answer("/small")), http2(4, unread_answers("/small"))]
            }
            Self::UnreadAnswersWithoutLength => vec![
                http1(500, unread_answer("/no-length")),
                http2(4, unread_answers("/no-length")),
            ],
            // Heads just within the limits of 64 KiB and 100 fields, and heads far beyond them.
            Self::HpackReferences => {
                vec![http2(30, swollen_heads(600, 90)), http2(10, swollen_heads(1, 3000))]
            }
            Self::HeaderBlockBehindPoll => {
                let piece = frame(CONTINUATION, 0, 3, &fields(&[("x", &filler[..15_000])]));
                let block = [post("/0", 3, 0), piece.repeat(4)].concat();
                vec![http2(500, Script::PollThenSend(block.into()))]
            }
            Self::PingFloodBehindPoll => {
                let ping = frame(PING, 0, 0, &[0; 8]);
                let flood = ping.repeat(FLOOD_BYTES / ping.len());
                vec![http2(100, Script::PollThenSend(flood.into()))]
            }
            Self::JunkBehindPoll => {
                vec![http1(500, Script::PollThenSend(vec![b'a'; FLOOD_BYTES].into()))]
            }
            Self::UploadsToDeafGateway => vec![
                http1(200, Script::Upload { streams: 1 }),
                http2(4, Script::Upload { streams: 50 }),
            ],
            Self::Cancels => vec![http2(3, cancels("/3"))],
            Self::RefusedStreamsBehindPoll => {
                let streams =
                    (1..STREAMS).flat_map(|index| post("/nowhere", 2 * index + 1, END_HEADERS));
                vec![http2(200, Script::PollThenSend(streams.collect()))]
            }
            Self::HeadsWithoutBodies => {
                let heads = on_every_stream(|stream| post("/2", stream, END_HEADERS));
                vec![http2(10, Script::SendAndRead(heads))]
            }
        }
    }
}

/// How a connection begins that carries one whole request, of at most a frame's size.
pub fn opening_request(http: Http, path: &str, body: &[u8]) -> Vec<u8> {
    match http {
        Http::One => [http1_head(path, body.len()).as_bytes(), body].concat(),
        Http::Two => {
            [preface(), post(path, 1, END_HEADERS), frame(DATA, END_STREAM, 1, body)].concat()
        }
    }
}

fn http1_head(path: &str, length: usize) -> String {
    format!(
        "POST {path} HTTP/1.1\r\nhost: a\r\n\
         content-type: {REQUEST_TYPE}\r\ncontent-length: {length}\r\n\r\n"
    )
}

fn unread_answer(path: &str) -> Script {
    Script::Send(opening_request(Http::One, path, b"x").into())
}

fn unread_answers(path: &str) -> Script {
    Script::Send(tiny_posts(path, END_STREAM))
}

fn tiny_posts(path: &str, data_flags: u8) -> Bytes {
    on_every_stream(|stream| {
        [post(path, stream, END_HEADERS), frame(DATA, data_flags, stream, b"x")].concat()
    })
}

/// Opens streams to a gateway that honest clients use, and cancels them all at once, many times.
fn cancels(path: &str) -> Script {
    const AT_ONCE: u32 = 90;
    let mut turns = vec![preface().into()];
    for round in 0..40 {
        let streams = (round * AT_ONCE..(round + 1) * AT_ONCE).map(|index| 2 * index + 1);
        let open = |stream| [chunked_post(path, stream), frame(DATA, 0, stream, b"x")].concat();
        turns.push(streams.clone().flat_map(open).collect());
        turns.push(streams.flat_map(|stream| frame(RESET, 0, stream, &[0, 0, 0, 8])).collect());
    }
    Script::SendInTurns(turns)
}

/// Requests whose bodies never come, so that the relay is tempted to keep their heads.
fn swollen_heads(value_length: usize, references: usize) -> Script {
    let repeated = repeated_field("x", &"a".repeat(value_length), references);
    let block = [post_block("/2"), repeated].concat();
    Script::Send(on_every_stream(|stream| frame(HEADERS, END_HEADERS, stream, &block)))
}

fn on_every_stream(frames: impl Fn(u32) -> Vec<u8>) -> Bytes {
    let mut bytes = preface();
    for index in 0..STREAMS {
        bytes.extend(frames(2 * index + 1));
    }
    bytes.into()
}
