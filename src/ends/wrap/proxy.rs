//! The HTTP proxy that the program is pointed at. Whatever it cannot seal, it refuses.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use http::{
    HeaderMap, Method, Request, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER, UPGRADE},
};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{self, AsyncBufReadExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    authority::Authority,
    call::{Call, mint_of},
    sealer::Sealer,
    socket_table,
    terminal::tell,
    trouble::Trouble,
};
use crate::{
    ends::{
        http_server::{self, cashu_error},
        message,
        mint_info::{CHALLENGE, MintInfo},
    },
    net::url::{Origin, Url, UrlError},
    server::accept_with_retry,
};

/// WebSocket subscriptions. Wallets poll if a mint does not list them.
const WEBSOCKET_NUT: &str = "17";
/// It leaves room for the head.
const MAX_BODY: usize = message::MAX_REQUEST - 16 * 1024;
/// The first byte that a TLS client sends.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Proxy {
    authority: Authority,
    sealer: Sealer,
    /// Whether the program has sent any request here.
    was_used: AtomicBool,
    connections: TaskTracker,
    /// Drops every connection, with the request that it has.
    stop: CancellationToken,
}

impl Proxy {
    pub fn new(authority: Authority, sealer: Sealer) -> Arc<Self> {
        Arc::new(Self {
            authority,
            sealer,
            was_used: AtomicBool::new(false),
            connections: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    pub fn was_used(&self) -> bool {
        self.was_used.load(Relaxed)
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            #[expect(clippy::disallowed_methods, reason = "the peer is a program on this machine")]
            let (stream, peer) = accept_with_retry(|| listener.accept()).await;
            let Ok(own) = stream.local_addr() else { continue };
            let Some(owner) = socket_table::owner(peer, own) else { continue };
            if owner == rustix::process::geteuid().as_raw() {
                self.spawn(self.clone().serve_connection(stream));
            } else {
                tell("another user of this machine tried the proxy, and was refused");
            }
        }
    }

    /// Returns once every request that is left has been dropped, and so has told the user.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.connections.close();
        self.connections.wait().await;
    }

    fn spawn(&self, serving: impl Future<Output: Send + 'static> + Send + 'static) {
        self.connections.spawn(self.stop.clone().run_until_cancelled_owned(serving));
    }

    async fn serve_connection(self: Arc<Self>, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let never = CancellationToken::new();
        http_server::serve(stream, &never, |request| self.clone().answer(request)).await;
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Bytes> {
        self.was_used.store(true, Relaxed);
        let target = request.uri().to_string();
        if request.method() != Method::CONNECT {
            return self.seal(Url::parse(&target), request).await;
        }
        match Origin::secure(&target) {
            Ok(origin) => {
                self.spawn(self.clone().intercept(request, origin));
                Response::default()
            }
            Err(why) => cashu_error(StatusCode::BAD_REQUEST, &why.to_string()),
        }
    }

    /// Plays the server at `origin`. Some clients tunnel plain HTTP too.
    async fn intercept(
        self: Arc<Self>,
        connect: Request<Incoming>,
        mut origin: Origin,
    ) -> io::Result<()> {
        let upgraded = hyper::upgrade::on(connect).await.map_err(io::Error::other)?;
        let mut stream = BufReader::new(TokioIo::new(upgraded));
        origin.https = stream.fill_buf().await?.first() == Some(&TLS_HANDSHAKE);
        let answer = |request: Request<Incoming>| {
            let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
            self.seal(origin.with_path(path), request)
        };
        let never = CancellationToken::new();
        if !origin.https {
            http_server::serve(stream, &never, answer).await;
            return Ok(());
        }
        let acceptor = self.authority.acceptor_for(&origin.host).ok_or(io::ErrorKind::Other)?;
        match acceptor.accept(stream).await {
            Ok(stream) => http_server::serve(stream, &never, answer).await,
            Err(_) => tell(format_args!(
                "{origin}: the program broke off TLS with wrap; it must trust the CA in \
                 SSL_CERT_FILE or NODE_EXTRA_CA_CERTS"
            )),
        }
        Ok(())
    }

    async fn seal(
        &self,
        url: Result<Url, UrlError>,
        request: Request<Incoming>,
    ) -> Response<Bytes> {
        let url = match url {
            Ok(url) => url,
            Err(why) => return cashu_error(StatusCode::BAD_REQUEST, &why.to_string()),
        };
        let origin = url.origin.clone();
        self.try_seal(url, request).await.unwrap_or_else(|trouble| {
            tell(format_args!("{origin}: {trouble}"));
            trouble.response()
        })
    }

    async fn try_seal(
        &self,
        url: Url,
        request: Request<Incoming>,
    ) -> Result<Response<Bytes>, Trouble> {
        let (head, body) = request.into_parts();
        let upgrade = head.headers.get(UPGRADE);
        if upgrade.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"websocket")) {
            return Err(Trouble::new("a WebSocket cannot be sealed", "set the wallet to poll"));
        }
        let body = Limited::new(body, MAX_BODY).collect().await.map_err(|_| {
            Trouble::new("the request broke off or is over 4 MiB", "send less at once")
        })?;
        let mint = mint_of(&url).ok_or_else(|| {
            Trouble::new("this is no call of the Cashu API", "wrap reaches only mints")
        })?;
        let call = Call { method: head.method, url, headers: head.headers, body: body.to_bytes() };
        let answer = self.sealer.send(&mint, &call).await?;
        for_wallet(answer, &call.url)
    }
}

/// The mint's answer, without what could mark the wallet or lead it to the mint directly.
fn for_wallet(mut answer: Response<Bytes>, url: &Url) -> Result<Response<Bytes>, Trouble> {
    let mut kept = HeaderMap::new();
    for name in [CONTENT_TYPE, CONTENT_ENCODING, RETRY_AFTER] {
        if let Some(value) = answer.headers().get(&name) {
            kept.insert(name, value.clone());
        }
    }
    *answer.headers_mut() = kept;
    let is_info = url.path().trim_end_matches('/').ends_with("/v1/info");
    if !is_info || CHALLENGE.is_in(url.query()) {
        return Ok(answer);
    }
    match MintInfo::read(answer.body()) {
        Some(mut info) => {
            info.remove_entry(WEBSOCKET_NUT);
            answer.headers_mut().remove(CONTENT_ENCODING);
            Ok(answer.map(|_| info.into_json().into()))
        }
        // The wallet might read what we cannot, and find the WebSocket in it.
        None if answer.status().is_success() => Err(Trouble::new(
            "the mint's info is compressed or is not valid JSON, so it may hide a WebSocket",
            "tell the mint's operator",
        )),
        None => Ok(answer),
    }
}
