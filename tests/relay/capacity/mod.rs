//! The three rules of capacity. The soak mixes such scenes at random, with an optimised relay.

mod abusers;
mod honest;
mod limits;
mod making_room;

use std::time::Duration;

use futures_util::future::join_all;
use http_body_util::BodyExt;
use tokio::sync::watch;

use crate::support::*;

const MIB: usize = 1 << 20;
const SMALL_ANSWER: usize = 64 * 1024;
/// What a released relay may reserve under a limit of 64 MiB. An unoptimised one is larger at rest.
const ROOM: usize = 36 * MIB;
const ABUSER: u16 = 2 * ELSEWHERE;
const NEWCOMER: u16 = 3 * ELSEWHERE;
/// Longer than a connection may go without a request before it is idle.
const PAUSE: Duration = Duration::from_secs(3);

/// A relay with little room, before a gateway that holds each request for `/held` until it is
/// released. The answer has as many bytes as the request's first word says.
struct Scene {
    relay: Relay,
    gateway: Gateway,
    max_memory: usize,
    release: watch::Sender<bool>,
}

struct Payment {
    answer: Started,
    _client: Client,
}

/// Polls of 8 KiB, of which some are held at the gateway and the rest have been refused.
struct Polls {
    answers: Vec<Started>,
    _clients: Vec<Client>,
}

impl Scene {
    async fn start(gateway_wire: Wire, more: &str) -> Self {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let (release, released) = watch::channel(false);
        let gateway =
            Gateway::start(gateway_wire, move |request| answer(request, released.clone()));
        let gateway = gateway.await;
        let config = |max_memory: usize| {
            let origin = gateway.origin();
            format!(
                "routes: [{{{}}}, {{path: /held, gateway: '{origin}/held', tls: {{ca_file: ca.pem}}}}]
                 limits: {{max_memory: {max_memory}, max_connections_per_client: 5000}}
                 timeouts: {{connect: 1h, request_head: 1h, body_idle: 1h, keep_alive: 1h}}
                 rate_limit: off
                 log: {{format: json}}
                 {more}",
                gateway.route()
            )
        };
        let relay = Relay::start(&config(64 * MIB)).await;
        let at_rest = relay.metric("memory_held_bytes").await.unwrap() as usize;
        let max_memory = (at_rest + ROOM) / 3 * 4;
        relay.reload(&config(max_memory)).await;
        relay.metric_reaches("memory_budget_bytes", max_memory as u32).await;
        Self { relay, gateway, max_memory, release }
    }

    async fn client(&self, wire: Wire, source: u16) -> Client {
        Client::connect(self.relay.address(wire), wire, source).await
    }

    /// A payment that the gateway has, and holds.
    async fn pay(&self, wire: Wire, source: u16) -> Payment {
        let before = self.gateway.count("/held");
        let mut client = self.client(wire, source).await;
        let answer = client.start(post("/held", "7 pay")).await;
        until(async || self.gateway.count("/held") > before).await;
        Payment { answer, _client: client }
    }

    /// More polls than fit, from ten networks.
    async fn fill_with_polls(&self, wire: Wire) -> Polls {
        const POLLS: usize = 300;
        let mut clients = Vec::new();
        let mut answers = Vec::new();
        for number in 0..POLLS {
            let network = 100 + number as u16 % 10;
            let mut client = self.client(wire, network * 256 + 1).await;
            let poll = post("/held", format!("{SMALL_ANSWER} {}", "x".repeat(8000)));
            answers.push(client.start(poll).await);
            clients.push(client);
        }
        let refused = || answers.iter().filter(|answer| answer.is_finished()).count();
        until(async || self.gateway.count("/held") + refused() == POLLS).await;
        assert!(refused() > 0);
        Polls { answers, _clients: clients }
    }

    /// Writes `bytes` to each of `count` new connections, for as long as the relay takes them.
    async fn abuse(&self, count: usize, bytes: &[u8]) -> Vec<Box<dyn Io>> {
        let mut held = Vec::new();
        while held.len() < count {
            held.extend(self.send_at_once(10.min(count - held.len()), bytes).await);
            // An unoptimised relay would fall behind, and leave the flood in its accept queue.
            self.relay.ask_from(NEWCOMER, get("/health")).await.is_ok("ready\n");
        }
        held
    }

    async fn send_at_once(&self, count: usize, bytes: &[u8]) -> Vec<Box<dyn Io>> {
        let mut held = Vec::new();
        for _ in 0..count {
            let mut stream = open(self.relay.address(Wire::Http1), Wire::Http1, ABUSER).await;
            let _ = soon(stream.write_all(bytes)).await;
            held.push(stream);
        }
        held
    }

    /// A head of 60 KB, from one of 240 networks in turn.
    async fn unfinished_head(&self, number: usize) -> Box<dyn Io> {
        assert!(number < 2000, "memory never ran short");
        let source = (10 + number as u16 % 240) * 256 + 1;
        let mut stream = open(self.relay.address(Wire::Http1), Wire::Http1, source).await;
        let head = format!("POST / HTTP/1.1\r\nx: {}", "a".repeat(60_000));
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    async fn cuts(&self) -> f64 {
        self.relay.metric("memory_cuts_total").await.unwrap()
    }

    async fn in_use(&self) -> usize {
        self.relay.metric("memory_held_bytes").await.unwrap() as usize
    }

    /// Releases the gateway, and checks what must hold after any scene.
    async fn end(&self, payments: Vec<Payment>) {
        self.relay.ask_from(NEWCOMER, post("/", "1")).await.is_ok("a");
        self.release.send_replace(true);
        for payment in payments {
            Reply::read(payment.answer).await.is_ok("aaaaaaa");
        }
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.relay.pid())).unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        let peak = peak.parse::<usize>().unwrap() * 1024;
        assert!(peak <= self.max_memory, "{peak} of {}", self.max_memory);
    }
}

impl Polls {
    /// How many were answered in full. Each of the others must have been refused.
    async fn finish(self) -> usize {
        let mut answered = 0;
        for reply in join_all(self.answers.into_iter().map(Reply::read)).await {
            if reply.status == 200 {
                assert_eq!(reply.body.len(), SMALL_ANSWER);
                answered += 1;
            } else {
                assert_eq!(reply.is_problem(503, "memory_short").header("retry-after"), "1");
            }
        }
        answered
    }
}

async fn answer(
    request: http::Request<hyper::body::Incoming>,
    mut released: watch::Receiver<bool>,
) -> Option<Response> {
    let is_held = request.uri().path() == "/held";
    let body = request.collect().await.ok()?.to_bytes();
    if is_held {
        released.wait_for(|is_released| *is_released).await.ok()?;
    }
    let mut words = str::from_utf8(&body).unwrap().split(' ');
    let bytes = vec![b'a'; words.next().unwrap().parse().unwrap()];
    let body = if words.next() == Some("undeclared") { feed(bytes).1 } else { whole(bytes) };
    Some(respond(200, body))
}

fn get_frame(stream: u32, flags: u8) -> Vec<u8> {
    let fields = [(":method", "GET"), (":scheme", "http"), (":path", "/health")];
    frame(HEADERS, flags, stream, &header_block(&fields))
}

/// A head that takes some 4 KiB on the wire, and a hundred times that once it is unpacked.
fn inflating_head(stream: u32, flags: u8) -> Vec<u8> {
    let indexed_field = [0x40, 1, b'x', 1, b'y'];
    let head = get_frame(stream, flags).split_off(9);
    frame(HEADERS, flags, stream, &[&head[..], &indexed_field, &[0x80 | 62; 3700]].concat())
}

fn streams(first: u32, count: u32, frames: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    (0..count).flat_map(|index| frames(first + 2 * index)).collect()
}

/// A request whose body is `body`, on one stream.
fn post_frames(path: &str, stream: u32, body: &str) -> Vec<u8> {
    let fields =
        [(":method", "POST"), (":scheme", "http"), (":path", path), ("content-type", WHOLE)];
    let head = frame(HEADERS, END_HEADERS, stream, &header_block(&fields));
    [head, frame(DATA, END_STREAM, stream, body.as_bytes())].concat()
}

fn http2(frames: &[u8]) -> Vec<u8> {
    [PREFACE, &frame(SETTINGS, 0, 0, b""), frames].concat()
}

/// As `http2`, from a client that lets no byte of any answer through.
fn http2_without_window(frames: &[u8]) -> Vec<u8> {
    http2(&[&frame(SETTINGS, 0, 0, b"\0\x04\0\0\0\0"), frames].concat())
}
