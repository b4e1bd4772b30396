//! The answers that the relay makes itself.
//!
//! Each starts from an empty head. A failure becomes a problem document (RFC 9457) that is made
//! from the [`Failure`] alone, so it repeats no text that a client or a gateway sent.

use bytes::Bytes;
use http::{
    HeaderName, HeaderValue, Response, StatusCode,
    header::{AGE, ALLOW, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS},
};

use super::{
    ResponseBody,
    cors::{self, AddedHeaders},
};
use crate::{destination::Document, failure::Failure, telemetry::Outcome};

/// What every answer needs, whoever makes it: the relay's own fields, and a record.
pub struct Responder {
    pub added_headers: AddedHeaders,
    pub outcome: Outcome,
}

impl Responder {
    /// Answers for the relay itself. A failure becomes a problem document.
    pub fn answer(
        mut self,
        own: Result<Response<ResponseBody>, Failure>,
    ) -> Response<ResponseBody> {
        let response = match own {
            Ok(response) => response,
            Err(failure) => {
                self.outcome.failure = Some(failure);
                problem(failure)
            }
        };
        self.outcome.answered_by_relay(response.status());
        self.added_headers.apply(response)
    }
}

pub fn empty(status: StatusCode) -> Response<ResponseBody> {
    let mut response = Response::new(ResponseBody::Local(Bytes::new()));
    *response.status_mut() = status;
    response
}

pub fn with_body(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<ResponseBody> {
    let mut response = Response::new(ResponseBody::Local(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// The answer to a health check that passes.
pub fn ready() -> Response<ResponseBody> {
    with_body(StatusCode::OK, "text/plain", "ready\n")
}

/// The answer to a CORS preflight. A page may also send the fields in `forwarded`.
pub fn preflight(forwarded: &[HeaderName]) -> Response<ResponseBody> {
    let mut response = empty(StatusCode::NO_CONTENT);
    *response.headers_mut() = cors::preflight_headers(forwarded);
    response
}

/// Keys, purposes or one of a route's documents, from the relay's cache. Another party wrote the
/// bytes, so a browser must not guess their type.
pub fn document(document: Document) -> Response<ResponseBody> {
    let age = document.age().as_secs();
    let mut response = with_body(StatusCode::OK, document.media_type, document.body);
    response.headers_mut().extend(document.headers);
    response.headers_mut().insert(AGE, age.into());
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub fn problem(failure: Failure) -> Response<ResponseBody> {
    let description = failure.describe();
    let body = serde_json::json!({
        "type": "about:blank",
        "title": description.status.canonical_reason(),
        "status": description.status.as_u16(),
        "detail": failure.to_string(),
        "cause": description.label,
    });
    let mut response =
        with_body(description.status, "application/problem+json", format!("{body}\n"));
    let headers = response.headers_mut();
    if let Ok(status) = format!("oblivious-relay; error={}", description.proxy_error).parse() {
        headers.insert("proxy-status", status);
    }
    if let Some(wait) = failure.retry_after() {
        let seconds = wait.as_secs_f64().ceil() as u64;
        headers.insert(RETRY_AFTER, seconds.max(1).into());
    }
    if let Failure::WrongMethod { allow } = failure {
        headers.insert(ALLOW, HeaderValue::from_static(allow));
    }
    response
}
