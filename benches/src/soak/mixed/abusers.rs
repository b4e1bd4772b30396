//! Clients that try to make the relay hold memory, all at once, each kind from a /24 of its own.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use crate::client::{Http, REQUEST_TYPE, whole};
use crate::gateway::{Answer, Gateway, RESPONSE_TYPE, answer};
use crate::soak::frames::{DATA, END_HEADERS, END_STREAM, frame, post, preface};
use crate::soak::noise::NOISE;
use crate::workspace::Workspace;

const ANSWER_BYTES: usize = 1 << 20;
const HOLD: Duration = Duration::from_secs(5);
const WRITE_TIME: Duration = Duration::from_secs(5);

/// Two gateways whose every answer is 1 MiB.
pub struct LargeAnswers([Gateway; 2]);

impl LargeAnswers {
    pub fn start(workspace: &Workspace) -> Result<Self> {
        let start = |http| Gateway::start(0, Some(workspace.acceptor(http)), large_answer);
        Ok(Self([start(Http::One)?, start(Http::Two)?]))
    }

    pub fn routes(&self) -> String {
        let route = |(version, gateway): (u8, &Gateway)| {
            let url = format!("https://127.0.0.1:{}/", gateway.port);
            format!(
                "  - {{ path: /large-{version}, gateway: '{url}', tls: {{ ca_file: ca.pem }} }}\n"
            )
        };
        (1..).zip(&self.0).map(route).collect()
    }

    pub fn ports(&self) -> [u16; 2] {
        self.0.each_ref().map(|gateway| gateway.port)
    }
}

async fn large_answer(request: Request<Incoming>) -> Answer {
    request.collect().await.map_err(io::Error::other)?;
    answer(RESPONSE_TYPE, whole(NOISE.slice(..ANSWER_BYTES)))
}

/// Opens all of them against the relay's plain `port`, holds them for a while, and leaves.
pub async fn wave(port: u16) -> Result<()> {
    let http1 = |path: &str, length: usize| {
        format!(
            "POST {path} HTTP/1.1\r\nhost: a\r\ncontent-type: {REQUEST_TYPE}\r\ncontent-length: {length}\r\n\r\n"
        )
    };
    let http2 = |path: &str, body: &[u8], flags| -> Vec<u8> {
        let streams = (0..250).map(|index| 2 * index + 1);
        let requests = streams
            .flat_map(|id| [post(path, id, END_HEADERS), frame(DATA, flags, id, body)].concat());
        preface().into_iter().chain(requests).collect()
    };
    let filler = "a".repeat(60_000);
    let kinds: [(usize, Vec<u8>); 5] = [
        // 1,000 answers that are never read, from a gateway of each HTTP version.
        (4, http2("/large-2", b"x", END_STREAM)),
        (1000, (http1("/large-1", 1) + "x").into()),
        // Heads that are never finished.
        (4000, format!("POST /0 HTTP/1.1\r\nx: {filler}").into()),
        // Bodies that are never finished, on routes that honest clients use.
        (1000, (http1("/0", 64_000) + &filler).into()),
        (20, http2("/1", b"x", 0)),
    ];
    let opening =
        (1..).zip(&kinds).map(|(network, (count, bytes))| open(port, network, *count, bytes));
    let held: Result<Vec<_>> = join_all(opening).await.into_iter().collect();
    let _held = held?;
    sleep(HOLD).await;
    Ok(())
}

async fn open(port: u16, network: u8, count: usize, bytes: &[u8]) -> Result<Vec<TcpStream>> {
    let mut held = Vec::new();
    for index in 0..count {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(4096)?;
        // Each address stays under `max_connections_per_client`.
        socket.bind((Ipv4Addr::new(127, 0, network, 1 + (index / 250) as u8), 0).into())?;
        // The relay may refuse or cut any of these.
        let Ok(mut stream) = socket.connect((Ipv4Addr::LOCALHOST, port).into()).await else {
            continue;
        };
        let _ = timeout(WRITE_TIME, stream.write_all(bytes)).await;
        held.push(stream);
        yield_now().await;
    }
    Ok(held)
}
