//! `demo`.

use std::{error::Error as StdError, net::SocketAddr, time::Duration};

use bytes::Bytes;
use clap::Args;
use http::{HeaderMap, HeaderValue, Method, Response};
use serde_json::json;
use tokio::net::TcpListener;

use super::{Error, say};
use crate::{
    config::{self, ListenAddress},
    destination::key_configs,
    ends::{
        date,
        gateway::{Mint, Server, Service, Settings, State},
        message,
        sealing::PublicKey,
        toy_mint::{self, Record},
    },
    failure::UpstreamError,
    net::url::{Url, WELL_KNOWN_GATEWAY},
    relay::headers::WHOLE_TYPE,
    server::Running,
    upstream::{Connector, Pools},
};

const TARGET: &str = "https://mint.example/v1/info";
const DEFAULT_ADDRESS: &str = "127.0.0.1:8080";
const ANY_PORT: &str = "127.0.0.1:0";
const MAX_ANSWER: usize = 64 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// Headers that would give a client away. The demo shows that none reaches the gateway.
const TELLTALES: [(&str, &str); 3] = [
    ("cookie", "session=alice"),
    ("user-agent", "AliceWallet/1.0"),
    ("x-forwarded-for", "203.0.113.7"),
];

#[derive(Args)]
pub struct Arguments {
    /// Where the relay listens [default: 127.0.0.1:8080, or any free port]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Exit after the first request
    #[arg(long)]
    once: bool,
}

/// A real gateway before a toy mint, with a tap on the wire to each.
struct TappedGateway {
    url: Url,
    received: Record,
    sent_to_mint: Record,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let gateway =
        start_gateway().await.map_err(|error| format!("the gateway did not start: {error}"))?;
    let relay = match arguments.listen {
        Some(address) => start_relay(&address.to_string(), &gateway).await?,
        None if arguments.once => start_relay(ANY_PORT, &gateway).await?,
        None => match start_relay(DEFAULT_ADDRESS, &gateway).await {
            Ok(relay) => relay,
            Err(_) => start_relay(ANY_PORT, &gateway).await?,
        },
    };
    let Some(ListenAddress::Tcp(mut address)) = relay.addresses.first().cloned() else {
        return Err(Error::Exit(1));
    };
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    let relay_url = format!("http://{address}/");
    let seen = send_one_request(&relay_url, &gateway).await;
    say(seen.map_err(|error| format!("the demo request failed: {error}"))?.story(&relay_url));
    if !arguments.once {
        let program = std::env::args().next().unwrap_or_else(|| "oblivious-relay".into());
        say("\nThe relay is still serving; Ctrl-C stops it. In another terminal, try:\n");
        say(format!("  {program} probe {relay_url} --target {TARGET}"));
        relay.until_stopped().await;
    }
    Ok(())
}

async fn start_gateway() -> Result<TappedGateway, Box<dyn StdError>> {
    let (mint, sent_to_mint) = toy_mint::tap(toy_mint::start().await?).await?;
    let mint = Mint::new(Url::parse(&format!("http://{mint}"))?, Vec::new())?;
    let state = State::open(None, date::now())?;
    let server = Server::new(Service::new(mint, state, Settings::default()));
    let listener = TcpListener::bind(ANY_PORT).await?;
    let (address, received) = toy_mint::tap(listener.local_addr()?).await?;
    tokio::spawn(async move { server.accept(listener).await });
    Ok(TappedGateway {
        url: Url::parse(&format!("http://{address}{WELL_KNOWN_GATEWAY}"))?,
        received,
        sent_to_mint,
    })
}

async fn start_relay(address: &str, gateway: &TappedGateway) -> Result<Running, Error> {
    let route = json!({ "name": "demo", "gateway": gateway.url.to_string() });
    let document = json!({ "listen": address, "routes": route });
    let loaded = config::load_flags(&document, |_| "--listen".into())?;
    Ok(Running::start(loaded.config, None).await?)
}

/// What each party saw of one request.
struct Seen {
    sent_headers: HeaderMap,
    sealed: Vec<u8>,
    sealed_answer_length: usize,
    /// The head that the gateway received.
    at_gateway: String,
    /// The request line that the mint received.
    at_mint: String,
    answer: Response<Bytes>,
}

async fn send_one_request(
    relay_url: &str,
    gateway: &TappedGateway,
) -> Result<Seen, Box<dyn StdError>> {
    let keys = fetch(gateway.url.clone(), Method::GET, &HeaderMap::new(), Vec::new()).await?;
    let configs = key_configs::read(&keys).unwrap_or_default();
    let key = PublicKey::first_usable(&configs).ok_or("the keys cannot be used")?;
    let target = Url::parse(TARGET)?;
    let request = message::encode_request(&Method::GET, &target, &HeaderMap::new(), b"");
    let (sealed, opener) = key.seal(&request).ok_or("the keys cannot be used")?;
    let mut sent_headers = HeaderMap::new();
    for (name, value) in [("content-type", WHOLE_TYPE)].into_iter().chain(TELLTALES) {
        sent_headers.insert(name, HeaderValue::from_static(value));
    }

    gateway.received.lock().clear();
    let answer = fetch(Url::parse(relay_url)?, Method::POST, &sent_headers, sealed.clone()).await?;
    let opened = opener.open(&answer).and_then(|plain| message::decode_response(&plain));
    let opened = opened.ok_or("the answer cannot be decrypted")?;

    let received = gateway.received.lock().clone();
    let head = received.strip_suffix(&sealed[..]).ok_or("the gateway got another body")?;
    let at_gateway = String::from_utf8_lossy(head).trim_end().replace("\r\n", "\n     ");
    if TELLTALES.iter().any(|(_, value)| at_gateway.contains(value)) {
        return Err(format!("the gateway got more than it should:\n{at_gateway}").into());
    }
    let at_mint = String::from_utf8_lossy(&gateway.sent_to_mint.lock()).into_owned();
    let at_mint = at_mint.lines().rfind(|line| line.ends_with("HTTP/1.1")).unwrap_or_default();
    Ok(Seen {
        sent_headers,
        sealed,
        sealed_answer_length: answer.len(),
        at_gateway,
        at_mint: at_mint.to_owned(),
        answer: opened,
    })
}

/// The body of the answer to one request.
async fn fetch(
    url: Url,
    method: Method,
    headers: &HeaderMap,
    body: Vec<u8>,
) -> Result<Bytes, UpstreamError> {
    let upstream = Connector::trusting(&Pools::new(), Vec::new()).upstream(url)?;
    let answer = upstream.fetch(method, headers, body.into(), MAX_ANSWER, TIME_LIMIT).await?;
    Ok(answer.body)
}

impl Seen {
    fn story(&self, relay_url: &str) -> String {
        let Self { at_gateway, at_mint, sealed_answer_length, .. } = self;
        let headers = lines(&self.sent_headers);
        let start = hex::encode(&self.sealed[..20]);
        let sealed_length = self.sealed.len();
        let status = self.answer.status().as_u16();
        let body = String::from_utf8_lossy(self.answer.body());
        format!(
            "\
client -> relay -> gateway -> toy mint, all on this machine

1. The client sealed  GET {TARGET}  and sent:
     POST {relay_url}
{headers}
2. The relay could see who: the client's address, and those headers. But not what:
     {start}... ({sealed_length} sealed bytes in, {sealed_answer_length} out)

3. The gateway could see what, but not who. It received, from the relay:
     {at_gateway}
   and asked its mint  {at_mint}

4. The client decrypted the answer:
     {status} {body}"
        )
    }
}

fn lines(headers: &HeaderMap) -> String {
    let mut lines = String::new();
    for (name, value) in headers {
        let value = String::from_utf8_lossy(value.as_bytes());
        lines.push_str(&format!("     {name}: {value}\n"));
    }
    lines
}
