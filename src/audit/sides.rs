//! What the checks share: both sides, and one exchange between them.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode, request, response};
use tokio::time::sleep;

use super::{
    body::{self, Body, PAUSE, piece, whole},
    client::{Client, Pending, post},
    fault::Fault,
    witness::{self, Witness},
};
use crate::relay::headers::WHOLE_TYPE;

/// A word that is put in every value that must not cross, and looked for on the other side.
pub const TELLTALE: &str = "audit-telltale";

/// What a check saw: a few words for the report if it passed, or else the fault.
pub type Finding = Result<String, Fault>;

pub struct Sides {
    pub client: Client,
    pub witness: Witness,
}

/// A whole exchange, as the far side of each message saw it. A body is `None` if it did not
/// arrive complete and in time.
pub struct Seen {
    pub request: request::Parts,
    pub request_body: Option<Bytes>,
    pub response: response::Parts,
    pub response_body: Option<Bytes>,
}

pub fn plain_request() -> Request<Body> {
    post(WHOLE_TYPE, whole(piece(b'q')))
}

pub fn plain_answer(status: StatusCode) -> Response<Body> {
    witness::answer(status, whole(piece(b'a')))
}

impl Sides {
    /// Begins a request, after a pause that keeps the audit far below any usual rate limit.
    pub async fn start(&mut self, request: Request<Body>) -> Result<Pending, Fault> {
        sleep(PAUSE / 5).await;
        self.witness.clear();
        self.client.start(request).await
    }

    /// Sends `request` from the client, and has the witness give `answer` to it.
    pub async fn exchange(
        &mut self,
        request: Request<Body>,
        answer: Response<Body>,
    ) -> Result<Seen, Fault> {
        let pending = self.start(request).await?;
        let Ok(call) = self.witness.next().await else {
            let status = pending.answer().await?.status();
            return Err(Fault::AnsweredWithoutCall(status));
        };
        let (request, mut upload) = call.request.into_parts();
        let request_body = body::complete(&mut upload).await;
        let _ = call.answer.send(answer);
        let answer = pending.answer().await;
        if self.witness.has_call() {
            return Err(Fault::SecondCall);
        }
        let (response, mut download) = answer?.into_parts();
        let response_body = body::complete(&mut download).await;
        Ok(Seen { request, request_body, response, response_body })
    }
}

/// Fails with `fault` and the `names` if there are any, and passes with `otherwise` if not.
pub fn none_of(
    mut names: Vec<&str>,
    fault: fn(Vec<String>) -> Fault,
    otherwise: impl Into<String>,
) -> Finding {
    names.sort();
    names.dedup();
    if names.is_empty() {
        Ok(otherwise.into())
    } else {
        Err(fault(names.into_iter().map(str::to_owned).collect()))
    }
}

/// The names of the fields that `is_wanted` picks by name and value. Values are never shown, since
/// a route's own may be secrets.
pub fn names_where(
    headers: &HeaderMap,
    is_wanted: impl Fn(&HeaderName, &str) -> bool,
) -> Vec<&str> {
    let mut names = Vec::new();
    for (name, value) in headers {
        if is_wanted(name, &String::from_utf8_lossy(value.as_bytes())) {
            names.push(name.as_str());
        }
    }
    names
}
