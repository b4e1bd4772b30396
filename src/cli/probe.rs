//! `probe`.

use std::{path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use clap::Args;
use http::{
    HeaderMap, HeaderValue, Method, Response,
    header::{ACCEPT, CONTENT_TYPE},
};
use serde_json::{Value, json};

use super::{
    Error, flags,
    probe_wrap::{self, Wallet},
    report::{Output, Problem, Report},
};
use crate::{
    config::{ClientTls, Mistakes, Transport},
    destination::{KEYS_TYPE, key_configs},
    ends::{
        date, message,
        printable::printable,
        sealing::{PublicKey, ResponseOpener},
        wrap,
    },
    failure::{Failure, UpstreamError},
    net::url::{Url, WELL_KNOWN_GATEWAY},
    relay::{
        headers::{RESPONSE_TYPE, WHOLE_TYPE},
        wallet_url,
    },
    upstream::{BufferedResponse, Connector, Pools},
};

/// As long as a wallet waits.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 16 * 1024 * 1024;
/// How much of an answer that is not sealed is shown.
const MAX_QUOTE: usize = 200;
const NAME_KEYS: &str = "name the gateway's keys with --keys";

const EXAMPLES: &str = "\
Examples:
  oblivious-relay probe https://relay.example --target https://mint-a.example/v1/info
  oblivious-relay probe https://relay.example/https://gw.example/ --target https://a.example/";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The relay's URL as wallets have it, or its URL for one gateway
    relay_url: String,
    /// What to GET, inside the encryption
    #[arg(long, value_name = "URL")]
    target: String,
    /// Where the gateway's keys are [default: ask the relay, else the gateway's well-known path]
    #[arg(long, value_name = "URL")]
    keys: Option<String>,
    /// Extra root certificates
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Make every connection through this proxy, such as Tor's socks5h://127.0.0.1:9050
    #[arg(long, value_name = "SOCKS_URL")]
    proxy: Option<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

struct Probe {
    connector: Connector,
    has_proxy: bool,
    /// None if the target is no Cashu mint.
    wallet: Option<Wallet>,
    /// Where the sealed request goes.
    relay: Url,
    target: Url,
    /// Where the keys are; None to ask the relay.
    keys: Option<Url>,
}

/// The bytes to send, and what opens their answer.
type SealedRequest = (Vec<u8>, ResponseOpener);

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let mut probe = Probe::new(&arguments)?;
    let mut report = Report::new(if arguments.json { Output::Json } else { Output::Text });
    let mut answer = Value::Null;
    let mut wrap_tested = false;
    if let Some(opened) = probe.exchange(&mut report).await {
        report.passes("target", async { probe.target_verdict(&opened) }).await;
        if let Some(wallet) = &probe.wallet {
            wrap_tested = probe_wrap::run(wallet, &probe.relay.origin, &mut report).await;
        }
        let body = String::from_utf8_lossy(opened.body());
        report.print(&format!("\n{body}"));
        answer = json!({ "status": opened.status().as_u16(), "body": body });
    }
    report.finish(json!({ "answer": answer, "wrap_tested": wrap_tested }))
}

impl Probe {
    fn new(arguments: &Arguments) -> Result<Self, Mistakes> {
        let proxy = flags::proxy(arguments.proxy.as_deref())?;
        let reachable = |flag, text| flags::reachable_url(flag, text, proxy.as_ref());
        let relay = reachable("RELAY_URL", &arguments.relay_url)?;
        let keys = arguments.keys.as_deref().map(|text| reachable("--keys", text)).transpose()?;
        let target = flags::url("--target", &arguments.target)?;
        let extra_roots = flags::extra_roots(arguments.ca_file.as_deref())?;

        let has_proxy = proxy.is_some();
        let tls = ClientTls { extra_roots, certificate: None };
        let mut transport = Transport { tls, proxy, ..Transport::default() };
        if has_proxy {
            // Tor takes a while to build a circuit.
            transport.connect_timeout = TIME_LIMIT;
        }
        let wallet = Wallet::new(&relay, &target, &transport);
        let connector = Connector::new(&Pools::new(), Arc::new(transport));
        Ok(Self { connector, has_proxy, wallet, relay, target, keys })
    }

    /// Sends one sealed GET, a step at a time, and gives its answer.
    async fn exchange(&mut self, report: &mut Report) -> Option<Response<Bytes>> {
        let key = report.step("keys", self.fetch_keys()).await?;
        let (sealed, opener) = report.step("encrypt", async { self.seal(&key) }).await?;
        let answer = report.step("relay", self.post(sealed)).await?;
        let sealed = report.step("gateway", async { gateway_verdict(answer) }).await?;
        report.step("decrypt", async { open(&opener, &sealed) }).await
    }

    fn seal(&self, key: &PublicKey) -> Result<(SealedRequest, String), Problem> {
        let mut headers = HeaderMap::new();
        date::set(&mut headers, date::for_request(date::now()));
        let request = message::encode_request(&Method::GET, &self.target, &headers, b"");
        let Some((sealed, opener)) = key.seal(&request) else {
            let fix = "check that the keys are the gateway's current ones";
            return Err(Problem::new("the key cannot be used", fix));
        };
        let detail = format!("GET {} is now {} sealed bytes", self.target, sealed.len());
        Ok(((sealed, opener), detail))
    }

    fn target_verdict(&self, opened: &Response<Bytes>) -> Result<String, Problem> {
        wrap::check_clock(opened)?;
        let status = opened.status().as_u16();
        let detail =
            format!("{} answered {status} with {} bytes", self.target, opened.body().len());
        if status >= 400 {
            let fix =
                "the relay and gateway work; check --target, and that the gateway may reach it";
            return Err(Problem::new(detail, fix));
        }
        Ok(detail)
    }

    /// A gateway may answer for its own mint whatever the target names. So where the relay knows
    /// the target's mint, the request goes where a wallet's would: to the relay's URL with the
    /// mint's origin appended. Gives what the chosen URL answers when asked for keys, if anything.
    async fn choose_route(&mut self) -> Result<Option<BufferedResponse>, Problem> {
        let given = match self.get_keys(&self.relay).await {
            // A relay may drop everything but a POST.
            Err(_) if self.keys.is_some() => return Ok(None),
            given => given?,
        };
        let Some(wallet) = &self.wallet else { return Ok(Some(given)) };
        let url = wallet.relay.locate(&wallet.mint).await?;
        let for_mint = self.get_keys(&url).await?;

        // An origin that the user appended may be the mint's gateway, which has the same keys.
        let appended_to = wallet_url::split(self.relay.path()).ok().map(|(path, _)| path);
        let has_other_keys = has_keys(&given) && has_keys(&for_mint) && given.body != for_mint.body;
        let names_another_gateway =
            appended_to.is_some() && has_other_keys && url.path() != self.relay.path();
        // At the root, an appended origin may name any route, not only the one that refused.
        let names_another_route =
            appended_to != Some("") && is_refusal(&for_mint, Failure::OtherMint);
        if names_another_gateway || names_another_route {
            return Err(Problem::new(
                format!("{} leads to another mint than {}", self.relay, self.target.origin),
                "write --target with the mint's URL as its route has it, or add a route for it",
            ));
        }
        let is_the_way = has_keys(&for_mint)
            || is_trouble_on_a_route(&for_mint)
            || is_refusal(&given, Failure::NoRoute);
        if !is_the_way || appended_to.is_some() {
            return Ok(Some(given));
        }
        self.relay = url;
        Ok(Some(for_mint))
    }

    async fn fetch_keys(&mut self) -> Result<(PublicKey, String), Problem> {
        let from_relay = self.choose_route().await?;
        let mut url = self.keys.clone().unwrap_or(self.relay.clone());
        let mut answer = match from_relay {
            Some(answer) if self.keys.is_none() => answer,
            _ => self.get_keys(&url).await?,
        };
        // Other relays serve no keys, and a wallet then asks the gateway itself.
        let is_unrouted = answer.status != 405 && answer.headers.contains_key("proxy-status");
        if self.keys.is_none() && answer.status.is_client_error() && !is_unrouted {
            url = self.well_known_keys_url()?;
            answer = self.get_keys(&url).await.map_err(|problem| {
                Problem::new(
                    format!("the relay serves no keys here, and {}", problem.detail),
                    NAME_KEYS,
                )
            })?;
        }
        if let Some(problem) = relay_problem(&url, &answer) {
            return Err(problem);
        }
        usable_key(&url, &answer)
    }

    /// Where the gateway's own keys should be.
    fn well_known_keys_url(&self) -> Result<Url, Problem> {
        let origin = match wallet_url::split(self.relay.path()) {
            Ok((_, named)) => named,
            Err(_) => self.target.origin.clone(),
        };
        if origin.host.is_onion() && !self.has_proxy {
            return Err(Problem::new(
                "the relay serves no keys here, for an onion gateway",
                NAME_KEYS,
            ));
        }
        let url = origin.with_path(WELL_KNOWN_GATEWAY);
        url.map_err(|why| Problem::new(why.to_string(), "check --target"))
    }

    async fn get_keys(&self, url: &Url) -> Result<BufferedResponse, Problem> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(KEYS_TYPE))]);
        self.fetch(url, Method::GET, &headers, Bytes::new()).await
    }

    async fn post(&self, sealed: Vec<u8>) -> Result<(BufferedResponse, String), Problem> {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(WHOLE_TYPE))]);
        let answer = self.fetch(&self.relay, Method::POST, &headers, sealed.into()).await?;
        match relay_problem(&self.relay, &answer) {
            Some(problem) => Err(problem),
            None => Ok((answer, format!("{} passed an answer back", self.relay))),
        }
    }

    async fn fetch(
        &self,
        url: &Url,
        method: Method,
        headers: &HeaderMap,
        body: Bytes,
    ) -> Result<BufferedResponse, Problem> {
        let fetching = async {
            self.connector
                .upstream(url.clone())?
                .fetch(method, headers, body, MAX_ANSWER, TIME_LIMIT)
                .await
        };
        fetching.await.map_err(|failure| {
            let fix = match failure {
                UpstreamError::CertificateUntrusted => {
                    "name its CA, or the certificate itself if it is self-signed, with --ca-file"
                }
                UpstreamError::ResponseTimeout => "the server took over 30 s; see its log",
                other => other.fix(),
            };
            Problem::new(
                format!("{url} cannot be reached from here. {}", failure.explain("server")),
                fix,
            )
        })
    }
}

fn usable_key(url: &Url, answer: &BufferedResponse) -> Result<(PublicKey, String), Problem> {
    let configs = key_configs::read(&answer.body).unwrap_or_default();
    if configs.is_empty() || !answer.status.is_success() {
        let detail = format!("{url} answered {} with no keys", answer.status);
        return Err(Problem::new(detail, NAME_KEYS));
    }
    let described = key_configs::describe(&configs);
    let Some(key) = PublicKey::first_usable(&configs) else {
        return Err(Problem::untested(
            format!("could not test: probe lacks the ciphers of the keys from {url} ({described})"),
            "nothing seems broken, and the relay passes any cipher through; test with a wallet",
        ));
    };
    Ok((key, format!("{} bytes from {url} ({described})", answer.body.len())))
}

fn open(opener: &ResponseOpener, sealed: &[u8]) -> Result<(Response<Bytes>, String), Problem> {
    let Some(opened) = opener.open(sealed).and_then(|plain| message::decode_response(&plain))
    else {
        let fix =
            "the answer was changed on the way, or is not from the gateway that has these keys";
        return Err(Problem::new("the answer cannot be decrypted", fix));
    };
    Ok((opened, "the answer is authentic".into()))
}

fn has_keys(answer: &BufferedResponse) -> bool {
    answer.status.is_success() && key_configs::read(&answer.body).is_some()
}

/// Whether the relay knows where the URL leads, but cannot serve it just now.
fn is_trouble_on_a_route(answer: &BufferedResponse) -> bool {
    let is_passing = answer.status == 429 || answer.status.is_server_error();
    is_refusal(answer, Failure::NotOptedIn)
        || (is_passing && answer.headers.contains_key("proxy-status"))
}

fn is_refusal(answer: &BufferedResponse, failure: Failure) -> bool {
    let document: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    document["detail"] == failure.to_string()
}

/// A relay marks its own answers with `Proxy-Status`.
fn relay_problem(url: &Url, answer: &BufferedResponse) -> Option<Problem> {
    let status = answer.headers.get("proxy-status")?.to_str().ok()?;
    if !status.contains("error=") {
        return None;
    }
    let document: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    let said = printable(document["detail"].as_str().unwrap_or_default());
    let detail = format!("at {url}, the relay answered {} ({status}) {said}", answer.status);
    let fix = match answer.status.as_u16() {
        403 => {
            "the relay does not serve this gateway; its operator can add a route for it, or the \
             gateway can opt in to discovery"
        }
        404 | 405 => {
            "check the host and path of RELAY_URL against the relay's routes; for a mint, end \
             --target with /v1/info"
        }
        429 | 503 => "the relay is at a limit; wait, or raise the limit",
        500.. => {
            "the hop from relay to gateway is broken; run `oblivious-relay check --online` on the \
             relay's machine"
        }
        _ => "see the relay's limits for this route",
    };
    Some(Problem::new(detail.trim_end(), fix))
}

fn gateway_verdict(answer: BufferedResponse) -> Result<(Bytes, String), Problem> {
    if answer.status.is_success() && answer.has_type(RESPONSE_TYPE) {
        let detail = format!("{} with {} sealed bytes", answer.status, answer.body.len());
        return Ok((answer.body, detail));
    }
    let start = &answer.body[..answer.body.len().min(MAX_QUOTE)];
    let start = printable(&String::from_utf8_lossy(start));
    let fix = match answer.status.as_u16() {
        400 | 422 => {
            "the gateway could not decrypt; check that the keys are this gateway's current ones"
        }
        401 | 403 => {
            "the gateway does not accept the relay; check the route's `auth`, `headers` and `tls`"
        }
        500.. => "the gateway, or a proxy in front of it, is failing; see its log",
        _ => "this is no gateway's answer; check the path in the route's `gateway` URL",
    };
    Err(Problem::new(format!("answered {} without a sealed response: {start}", answer.status), fix))
}
