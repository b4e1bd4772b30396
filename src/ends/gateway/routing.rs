//! Tells the gateway's requests apart, and answers each. It logs nothing of a request.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, CONTENT_TYPE},
};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::{
    api_path::{self, ApiPath},
    refusal::Refusal,
    sealed,
    service::Service,
    waiting_room::WaitingPermit,
};
use crate::{
    capacity::Holder,
    client_id::Peer,
    ends::{http_server::response, message, mint_info::CHALLENGE},
    header_value::is_media_type,
    net::url::WELL_KNOWN_GATEWAY,
    relay::headers::{RESPONSE_TYPE, WHOLE_TYPE},
};

/// The longest padded message, and its encapsulation.
const MAX_REQUEST: usize = message::MAX_REQUEST + 1024;
/// How long an upload may pause. One that trickles is bounded by the waiting room.
const BODY_IDLE: Duration = Duration::from_secs(30);

pub async fn answer(
    service: &Arc<Service>,
    request: Request<Incoming>,
    peer: Peer,
    permit: &WaitingPermit,
) -> Response<Bytes> {
    let caller = Holder::from(peer.caller_behind_front(request.headers()));
    permit.begin_wait(caller, 0);
    let mut response = route(service, request, caller, permit).await.unwrap_or_else(|refusal| {
        service.metrics.count_refused(refusal.label());
        refusal.into_response()
    });
    // Browser wallets read the info and the keys from pages of their own.
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    permit.begin_wait(caller, response.body().len());
    response
}

async fn route(
    service: &Arc<Service>,
    request: Request<Incoming>,
    caller: Holder,
    permit: &WaitingPermit,
) -> Result<Response<Bytes>, Refusal> {
    let path = request.uri().path();
    let is_gateway = path.trim_end_matches('/') == WELL_KNOWN_GATEWAY;
    let info_path = ApiPath::parse(path).filter(|path| path.call == api_path::INFO);
    if !is_gateway && info_path.is_none() {
        return Err(Refusal::NotFound);
    }
    match (request.method(), info_path) {
        (&Method::OPTIONS, _) => Ok(preflight()),
        (&Method::GET | &Method::HEAD, Some(path)) => {
            service.metrics.count_info();
            service.learn_path(&path);
            match request.uri().query() {
                Some(query) if CHALLENGE.is_in(Some(query)) => service.fresh_info(query).await,
                _ => Ok(service.plain_info(&path).await),
            }
        }
        (&Method::GET | &Method::HEAD, None) => Ok(service.document(request.uri().query())),
        (&Method::POST, None) => pass_sealed(service, request, caller, permit).await,
        _ => Err(Refusal::WrongMethod),
    }
}

async fn pass_sealed(
    service: &Arc<Service>,
    request: Request<Incoming>,
    caller: Holder,
    permit: &WaitingPermit,
) -> Result<Response<Bytes>, Refusal> {
    let media_type = request.headers().get(CONTENT_TYPE);
    if !media_type.is_some_and(|value| is_media_type(value, WHOLE_TYPE)) {
        return Err(Refusal::WrongType);
    }
    let sealed = read(request.into_body(), permit).await?;
    if !permit.try_leave() {
        return Err(Refusal::Busy);
    }
    let answer = sealed::answer(service, sealed, caller).await?;
    Ok(response(StatusCode::OK, RESPONSE_TYPE, answer))
}

async fn read(mut body: Incoming, permit: &WaitingPermit) -> Result<Vec<u8>, Refusal> {
    let mut bytes = Vec::new();
    while let Some(frame) = timeout(BODY_IDLE, body.frame()).await.map_err(|_| Refusal::Stalled)? {
        let piece = frame.map_err(|_| Refusal::BrokeOff)?.into_data().unwrap_or_default();
        if bytes.len() + piece.len() > MAX_REQUEST {
            return Err(Refusal::TooLarge);
        }
        bytes.extend_from_slice(&piece);
        permit.hold(bytes.capacity());
    }
    Ok(bytes)
}

fn preflight() -> Response<Bytes> {
    let mut response = response(StatusCode::NO_CONTENT, "text/plain", "");
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*"));
    response
}
