//! The checks of what reaches the client.

use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, header::LOCATION, response::Parts};

use super::{
    body::{piece, whole},
    client::Client,
    fault::Fault,
    sides::{Finding, Sides, TELLTALE, names_where, none_of, plain_answer, plain_request},
};

/// Fields that can mark a client: it sends them back, or acts on them, whoever set them.
const MARKING: [&str; 6] =
    ["set-cookie", "nel", "report-to", "reporting-endpoints", "accept-ch", "refresh"];
/// Fields that the witness sets, and that must not reach the client.
const GATEWAY_HEADERS: [&str; 6] =
    ["set-cookie", "etag", "alt-svc", "link", "x-request-id", "x-audit"];

/// The head of the answer to a request that no gateway can open, and so does nothing there.
pub async fn to_junk(client: &Client) -> Result<Parts, Fault> {
    let pending = client.start(plain_request()).await?;
    let (head, _body) = pending.answer().await?.into_parts();
    Ok(head)
}

/// Passes unless the answer looks like a proxy's own, rather than a gateway's.
pub fn is_from_a_route(answer: &Parts) -> Finding {
    let is_astray = answer.headers.contains_key("proxy-status")
        || matches!(answer.status.as_u16(), 404 | 405 | 502..=504);
    if is_astray {
        return Err(Fault::NotFromRoute(answer.status));
    }
    Ok(format!("a request that no gateway can open got {}", answer.status))
}

pub fn marks(answer: &Parts) -> Finding {
    let marks = names_where(&answer.headers, |name, value| {
        MARKING.contains(&name.as_str()) || value.contains(TELLTALE)
    });
    none_of(marks, Fault::ClientMarked, "the client got no cookie or other mark")
}

pub fn no_location(answer: &Parts) -> Finding {
    let location = names_where(&answer.headers, |name, _| name == LOCATION);
    none_of(location, Fault::ClientRedirected, "the client got no Location")
}

/// The gateway tries to mark the client.
pub async fn marked(sides: &mut Sides) -> Finding {
    let mut answer = plain_answer(StatusCode::OK);
    for name in GATEWAY_HEADERS {
        answer.headers_mut().insert(name, HeaderValue::from_static(TELLTALE));
    }
    let seen = sides.exchange(plain_request(), answer).await?;
    marks(&seen.response)
}

/// The gateway tries to send the client elsewhere.
pub async fn redirected(sides: &mut Sides) -> Finding {
    let mut answer = plain_answer(StatusCode::TEMPORARY_REDIRECT);
    answer.headers_mut().insert(LOCATION, HeaderValue::from_static("/elsewhere"));
    let seen = sides.exchange(plain_request(), answer).await?.response;
    match seen.status {
        StatusCode::TEMPORARY_REDIRECT => no_location(&seen),
        other => Err(Fault::RedirectChanged(other)),
    }
}

/// The gateway answers with errors, which proxies like to replace or retry.
pub async fn statuses(sides: &mut Sides) -> Finding {
    for status in [400, 401, 404, 422, 429, 500, 503].into_iter().flat_map(StatusCode::from_u16) {
        let seen = sides
            .exchange(plain_request(), plain_answer(status))
            .await
            .map_err(|fault| Fault::AfterStatus { sent: status, fault: Box::new(fault) })?;
        let arrived = seen.response.status;
        if arrived != status || seen.response_body != Some(piece(b'a')) {
            return Err(Fault::ErrorChanged { sent: status, arrived });
        }
    }
    Ok("seven error statuses arrived unchanged, with their bodies".into())
}

/// Connects twice, to see whether the second connection resumes the first one's TLS session.
pub async fn resumption(client: &Client) -> Finding {
    if !client.relay.url.origin.https {
        return Ok("not tested, since the URL is plain HTTP; audit the public one too".into());
    }
    // Tickets come after the handshake, so each connection waits for an answer.
    for _ in 0..2 {
        let pending = client.start(Request::new(whole(Bytes::new()))).await?;
        if pending.was_resumed {
            return Err(Fault::SessionResumed);
        }
        pending.answer().await?;
    }
    Ok("no session was resumed".into())
}
