//! The admin port: `/healthz`, `/readyz`, `/metrics`, and `/status` for the command of that name.

use std::{
    convert::Infallible,
    future::ready,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{
    HeaderMap, HeaderValue, Method, Request, Response, StatusCode,
    header::{ACCEPT, CONTENT_TYPE},
};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::{net::TcpListener, time::timeout};

use super::listener;
use crate::{
    capacity::Resident,
    client_id,
    net::socket::Socket,
    permits::{Permit, Permits},
    telemetry::MetricsFormat,
};

const MAX_CONNECTIONS: usize = 32;
/// How long a connection may last. Each carries one request.
const MAX_TIME: Duration = Duration::from_secs(10);

/// What the admin port reports on: a relay, or a gateway.
pub trait Monitored: Send + Sync {
    /// Words that follow "it is"; `None` if it is ready.
    fn why_not_ready(&self) -> Option<&'static str>;
    fn metrics(&self, format: MetricsFormat) -> String;
    /// How the latest requests went, on each route of a relay or in each part of a gateway.
    fn health_reports(&self) -> Vec<Value>;
}

pub struct Admin {
    monitored: Arc<dyn Monitored>,
    started: Instant,
}

impl Admin {
    /// Serves on `listener` for as long as the future is polled.
    pub fn start(
        listener: TcpListener,
        monitored: Arc<dyn Monitored>,
    ) -> impl Future<Output = ()> + Send {
        if let Ok(address) = listener.local_addr() {
            tracing::info!(%address, "admin listening");
        }
        Arc::new(Self { monitored, started: Instant::now() }).accept_all(listener)
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener) {
        let connections = Permits::default();
        loop {
            let (socket, _) = listener::accept_with_retry(|| client_id::accept(&listener)).await;
            if let Some(permit) = connections.try_acquire(MAX_CONNECTIONS) {
                tokio::spawn(self.clone().serve(socket, permit));
            }
        }
    }

    async fn serve(self: Arc<Self>, socket: Socket, _permit: Permit) {
        let service = service_fn(|request| ready(Ok::<_, Infallible>(self.answer(&request))));
        let serving = Builder::new()
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(socket), service);
        let _ = timeout(MAX_TIME, serving).await;
    }

    fn answer(&self, request: &Request<Incoming>) -> Response<String> {
        if ![Method::GET, Method::HEAD, Method::OPTIONS].contains(request.method()) {
            return text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
        }
        match request.uri().path() {
            "/healthz" => text(StatusCode::OK, "alive"),
            "/readyz" => match self.monitored.why_not_ready() {
                None => text(StatusCode::OK, "ready"),
                Some(why) => text(StatusCode::SERVICE_UNAVAILABLE, why),
            },
            "/metrics" => self.metrics(request.headers()),
            "/status" => self.status(),
            _ => text(StatusCode::NOT_FOUND, "try /healthz, /readyz, /metrics or /status"),
        }
    }

    /// What the `status` command needs besides the metrics.
    fn status(&self) -> Response<String> {
        let page = json!({
            "uptime_seconds": self.started.elapsed().as_secs(),
            "resident_bytes": Resident::open().ok().and_then(|resident| resident.bytes()),
            "routes": self.monitored.health_reports(),
        });
        response(StatusCode::OK, "application/json", format!("{page}\n"))
    }

    fn metrics(&self, headers: &HeaderMap) -> Response<String> {
        let format = preferred_format(headers);
        response(StatusCode::OK, format.media_type(), self.monitored.metrics(format))
    }
}

fn text(status: StatusCode, line: &str) -> Response<String> {
    response(status, "text/plain", format!("{line}\n"))
}

fn response(status: StatusCode, media_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// Only a scraper that prefers OpenMetrics gets it. All read Prometheus' text format.
fn preferred_format(headers: &HeaderMap) -> MetricsFormat {
    if quality(headers, "application/openmetrics-text") > quality(headers, "text/plain") {
        MetricsFormat::OpenMetrics
    } else {
        MetricsFormat::Prometheus
    }
}

/// The highest weight that `Accept` gives to `media_type`; 0 if it does not name it.
fn quality(headers: &HeaderMap, media_type: &str) -> f32 {
    let mut highest: f32 = 0.0;
    for line in headers.get_all(ACCEPT) {
        let Ok(line) = line.to_str() else { continue };
        for range in line.split(',') {
            if range.trim().starts_with(media_type) {
                highest = highest.max(weight(range));
            }
        }
    }
    highest
}

/// The `q` of a media range such as `text/plain;q=0.5`; 1 if it has none.
fn weight(range: &str) -> f32 {
    let mut values = range.split(';').filter_map(|part| part.trim().strip_prefix("q="));
    values.find_map(|value| value.parse().ok()).unwrap_or(1.0)
}
