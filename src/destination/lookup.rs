//! The relay's own GETs, with their redirects.
//!
//! Once a redirect has left the first origin, every later URL counts as a stranger's, even one that
//! leads back. Otherwise another host could aim the route's credentials at any path of a written
//! origin.

use std::time::Duration;

use http::{
    HeaderMap, HeaderValue, Method, StatusCode,
    header::{ACCEPT, LOCATION},
};
use tokio::time::Instant;

use super::{
    cached::FetchError,
    endpoint::{Connectors, Endpoint},
    freshness::{MINUTE, retry_after},
};
use crate::{
    failure::{Failure, UpstreamError},
    net::url::{Origin, Url},
    upstream::BufferedResponse,
};

const MAX_REDIRECTS: usize = 3;
/// The time for a GET and all its redirects, on top of the connect timeout.
const TIME_LIMIT: Duration = Duration::from_secs(5);

pub struct LookupResponse {
    pub answer: BufferedResponse,
    /// Where redirects led for as long as they kept the method and the origin; `None` if none did.
    pub moved_to: Option<Url>,
}

impl Connectors {
    /// Gets `url`, and follows redirects. An answer that may be different soon is an error; any
    /// other is returned, whatever its status.
    pub async fn get(
        &self,
        mut url: Url,
        accept: &'static str,
        max_length: usize,
    ) -> Result<LookupResponse, FetchError> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(accept))]);
        let deadline = Instant::now() + self.connect_timeout() + TIME_LIMIT;
        let mut redirects = Redirects::starting_at(&url);
        for _ in 0..=MAX_REDIRECTS {
            let endpoint = if redirects.have_left_origin {
                self.learned_endpoint(url)?
            } else {
                self.endpoint(url)?
            };
            let answer = get_with_one_retry(&endpoint, &headers, max_length, deadline).await?;
            if let Some(error) = temporary_failure(&answer) {
                return Err(error);
            }
            let Some(location) = redirect_location(&answer) else {
                return Ok(LookupResponse { answer, moved_to: redirects.moved_to });
            };
            let location = String::from_utf8_lossy(location.as_bytes());
            url = endpoint.url().join(&location).ok_or(UpstreamError::AddressProhibited)?;
            redirects.note(answer.status, &url);
        }
        Err(UpstreamError::TooManyRedirects.into())
    }
}

/// What the redirects of one look-up have done so far.
struct Redirects {
    first_origin: Origin,
    have_left_origin: bool,
    /// Whether one of them would have turned a POST into a GET.
    have_changed_method: bool,
    moved_to: Option<Url>,
}

impl Redirects {
    fn starting_at(url: &Url) -> Self {
        Self {
            first_origin: url.origin.clone(),
            have_left_origin: false,
            have_changed_method: false,
            moved_to: None,
        }
    }

    fn note(&mut self, status: StatusCode, target: &Url) {
        if target.origin != self.first_origin {
            self.have_left_origin = true;
        }
        if !matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT) {
            self.have_changed_method = true;
        }
        if !self.have_left_origin && !self.have_changed_method {
            self.moved_to = Some(target.clone());
        }
    }
}

/// Asks again if the connection ended, or if the server wants HTTP/1.1. Unlike a client's request,
/// a GET of our own is safe to repeat.
async fn get_with_one_retry(
    endpoint: &Endpoint,
    headers: &HeaderMap,
    max_length: usize,
    deadline: Instant,
) -> Result<BufferedResponse, Failure> {
    let fetch = || {
        let time_limit = deadline.duration_since(Instant::now());
        endpoint.fetch(Method::GET, headers.clone(), max_length, time_limit)
    };
    let mut result = fetch().await;
    if let Err(Failure::Gateway(UpstreamError::Terminated | UpstreamError::Http1Required)) = result
    {
        result = fetch().await;
    }
    match result {
        Err(Failure::Gateway(UpstreamError::ResponseTimeout)) => {
            Err(Failure::Gateway(UpstreamError::LookupTimeout))
        }
        other => other,
    }
}

/// The error for an answer that may be different soon, with any wait that it asks for.
fn temporary_failure(answer: &BufferedResponse) -> Option<FetchError> {
    let status = answer.status;
    let is_temporary = status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    if !is_temporary {
        return None;
    }
    let wait = retry_after(&answer.headers);
    Some(FetchError {
        failure: Failure::Gateway(UpstreamError::UnexpectedStatus(status)),
        is_definite: false,
        retry_after: wait.map(|wait| wait.clamp(Duration::from_secs(1), 10 * MINUTE)),
    })
}

fn redirect_location(answer: &BufferedResponse) -> Option<&HeaderValue> {
    match answer.status.as_u16() {
        300..=303 | 307 | 308 => answer.headers.get(LOCATION),
        _ => None,
    }
}
