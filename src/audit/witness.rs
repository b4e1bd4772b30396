//! The gateway's side: a plain HTTP/1.1 server that hands each POST to the check that is running.

use std::io;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header::CONTENT_TYPE};
use hyper::{body::Incoming, server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    body::{Body, PATIENCE, soon, whole},
    fault::Fault,
};
use crate::{client_id, permits::Permits, relay::headers::RESPONSE_TYPE};

const MAX_CONNECTIONS: usize = 128;

pub struct Witness {
    calls: mpsc::Receiver<Call>,
}

/// A request that has reached the witness. Dropping it closes the connection with no answer.
pub struct Call {
    pub request: Request<Incoming>,
    pub answer: oneshot::Sender<Response<Body>>,
}

pub fn answer(status: StatusCode, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(RESPONSE_TYPE));
    response
}

impl Witness {
    pub fn start(listener: TcpListener) -> Self {
        let (sender, calls) = mpsc::channel(MAX_CONNECTIONS);
        tokio::spawn(serve(listener, sender));
        Self { calls }
    }

    pub async fn next(&mut self) -> Result<Call, Fault> {
        let call = soon(self.calls.recv()).await.flatten();
        call.ok_or(Fault::NoCall)
    }

    pub fn has_call(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Turns away what an earlier check left behind.
    pub fn clear(&mut self) {
        while let Ok(call) = self.calls.try_recv() {
            let _ = call.answer.send(answer(StatusCode::BAD_REQUEST, whole(Bytes::new())));
        }
    }
}

async fn serve(listener: TcpListener, calls: mpsc::Sender<Call>) {
    let connections = Permits::default();
    loop {
        let socket = client_id::accept_anonymous(&listener).await;
        let Some(permit) = connections.try_acquire(MAX_CONNECTIONS) else { continue };
        let calls = calls.clone();
        let service = service_fn(move |request| hand_over(calls.clone(), request));
        let serving = Builder::new().serve_connection(TokioIo::new(socket), service);
        tokio::spawn(async move {
            let _permit = permit;
            let _ = timeout(20 * PATIENCE, serving).await;
        });
    }
}

/// Queues a request for the running check, and waits for the answer that the check gives.
async fn hand_over(
    calls: mpsc::Sender<Call>,
    request: Request<Incoming>,
) -> io::Result<Response<Body>> {
    // Anything but a POST is taken for a balancer's health check.
    if request.method() != Method::POST {
        return Ok(answer(StatusCode::OK, whole(Bytes::new())));
    }
    let (answer, answered) = oneshot::channel();
    let _ = calls.try_send(Call { request, answer });
    answered.await.map_err(io::Error::other)
}
