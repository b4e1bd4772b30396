//! `wrap`, and a scene around it in which the mint's front and the relay's can be made to cheat.
//! Its program only reports its environment, and the test then acts as the wallet.

use std::{net::SocketAddr, path::PathBuf, process::Stdio, sync::Arc};

use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{ends::*, *};

/// Sees a request, and the answer that it got, and may change that answer.
type Tampering = Box<dyn FnMut(&Parts, &mut Reply) + Send>;

/// A reverse proxy that passes neither CONNECT nor a WebSocket.
pub struct Front {
    pub server: Gateway,
    steering: Arc<Mutex<Steering>>,
}

struct Steering {
    upstream: SocketAddr,
    /// Where all but the well-known path goes, if not to `upstream`.
    mint: Option<SocketAddr>,
    tampering: Option<Tampering>,
}

pub struct Scene {
    pub mint: Gateway,
    /// The mint's public front, which sends the gateway only its well-known path.
    pub front: Front,
    pub gateway: Relay,
    pub relay: Relay,
    /// The user's folder, with their stored identities.
    pub home: Folder,
}

pub struct Wrapped {
    pub process: Child,
    pub proxy: SocketAddr,
    pub certificate: PathBuf,
}

impl Front {
    pub async fn before(upstream: &Relay) -> Self {
        let upstream = upstream.address(Wire::Http1);
        let steering = Arc::new(Mutex::new(Steering { upstream, mint: None, tampering: None }));
        let shared = steering.clone();
        let server = Gateway::start(Wire::Http1Tls, move |request| pass(shared.clone(), request));
        Self { server: server.await, steering }
    }

    pub fn lead_to(&self, upstream: &Relay) {
        self.steering.lock().upstream = upstream.address(Wire::Http1);
    }

    /// As the guide's extra step does.
    pub fn send_info_to_gateway(&self) {
        self.steering.lock().mint = None;
    }

    pub fn tamper(&self, tampering: impl FnMut(&Parts, &mut Reply) + Send + 'static) {
        self.steering.lock().tampering = Some(Box::new(tampering));
    }
}

async fn pass(
    steering: Arc<Mutex<Steering>>,
    request: http::Request<Incoming>,
) -> Option<Response> {
    let (mut head, body) = request.into_parts();
    if head.method == "CONNECT" {
        // As Caddy does.
        return Some(respond(200, whole("")));
    }
    head.headers.remove("upgrade");
    let request = Request::from_parts(head.clone(), whole(body.collect().await.ok()?.to_bytes()));
    let Steering { upstream, mint, .. } = *steering.lock();
    let upstream = mint.filter(|_| head.uri.path() != WELL_KNOWN).unwrap_or(upstream);
    let mut reply = Client::connect(upstream, Wire::Http1, 1).await.ask(request).await;
    if let Some(tampering) = &mut steering.lock().tampering {
        tampering(&head, &mut reply);
    }
    reply.headers.remove("content-length");
    let mut response = respond(reply.status, whole(reply.body));
    *response.headers_mut() = reply.headers;
    Some(response)
}

impl Scene {
    pub async fn new() -> Self {
        Self::around(mock_mint().await, "", "key_tunnels: true").await
    }

    /// Wallets know `mint` under `path`.
    pub async fn around(mint: Gateway, path: &str, relay_config: &str) -> Self {
        let flags = format!("--mint-url https://mint.example{path}");
        let gateway = start_gateway(Folder::new(), &mint.origin(), &flags).await;
        let front = Front::before(&gateway).await;
        front.steering.lock().mint = Some(mint.address);
        let route =
            format!("{{mint: '{}{path}', tls: {{ca_file: ca.pem}}}}", front.server.origin());
        let relay = Relay::start(&format!("routes: [{route}]\n{relay_config}")).await;
        Self { mint, front, gateway, relay, home: Folder::new() }
    }

    pub fn relay_url(&self) -> String {
        format!("https://{}", self.relay.listeners[1])
    }

    pub async fn wrap(&self) -> Wrapped {
        self.wrap_through(&self.relay_url()).await
    }

    pub async fn wrap_through(&self, relay_url: &str) -> Wrapped {
        Wrapped::start(wrap_command(&self.home, &format!("--relay {relay_url}")), "read line").await
    }

    /// A run that asks for the keysets, and so stores the identity.
    pub async fn first_run(&self) {
        let wrapped = self.wrap().await;
        assert_status(&wrapped.ask("GET", &self.url("/v1/keysets"), "").await, 200);
        assert_eq!(wrapped.finish().await, "");
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.front.server.origin())
    }
}

/// `wrap` with `flags`, up to the program.
pub fn wrap_command(home: &Folder, flags: &str) -> Command {
    let mut command = user_command(home, BINARY);
    command.args(["wrap", "--ca-file=ca.pem"]).args(flags.split_whitespace()).arg("--");
    command
}

/// A command that has none of this machine's proxies or stored identities.
pub fn user_command(home: &Folder, program: &str) -> Command {
    let mut command = home.command(program);
    command.env("XDG_STATE_HOME", home.0.path()).env_remove("XDG_RUNTIME_DIR");
    for name in ["HTTP_PROXY", "ALL_PROXY", "http_proxy", "all_proxy"] {
        command.env_remove(name);
    }
    command
}

impl Wrapped {
    pub async fn start(mut command: Command, script: &str) -> Self {
        let script = format!("echo $HTTPS_PROXY $SSL_CERT_FILE$no_proxy$TOR; {script}");
        command.args(["bash", "-c", &script]).env("no_proxy", " all").env("TOR", " true");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let line = soon(lines.next_line()).await.unwrap().unwrap();
        let [proxy, certificate] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let proxy = proxy.trim_start_matches("http://").parse().unwrap();
        Self { process, proxy, certificate: certificate.into() }
    }

    pub async fn send(&self, method: &str, url: &str, fields: &str) -> Box<dyn Io> {
        self.send_body(method, url, fields, "body").await
    }

    /// Sends the whole URL in the request line, as clients do to a proxy.
    pub async fn send_body(
        &self,
        method: &str,
        url: &str,
        fields: &str,
        body: &str,
    ) -> Box<dyn Io> {
        let mut stream = open(self.proxy, Wire::Http1, 1).await;
        let head = format!("{method} {url} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{fields}");
        let request = format!("{head}content-length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }

    pub async fn ask(&self, method: &str, url: &str, fields: &str) -> String {
        read_until_closed(&mut self.send(method, url, fields).await).await
    }

    /// What the user was told.
    pub async fn finish(self) -> String {
        String::from_utf8(soon(self.process.wait_with_output()).await.unwrap().stderr).unwrap()
    }
}

#[track_caller]
pub fn assert_status(answer: &str, status: u16) {
    assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
}
