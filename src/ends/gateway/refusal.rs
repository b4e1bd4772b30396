//! Every answer that the gateway gives outside the encryption. A client cannot trust these,
//! because a relay could forge them.

use bytes::Bytes;
use http::{
    HeaderValue, Response, StatusCode,
    header::{ALLOW, RETRY_AFTER},
};

use crate::ends::{encapsulation::KEY_PROBLEM, http_server::problem};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    NotFound,
    WrongMethod,
    WrongType,
    TooLarge,
    Stalled,
    BrokeOff,
    NotOpened,
    Replayed,
    RateLimited,
    Busy,
    NoRoomForAnswer,
    ShuttingDown,
    /// The request could not be noted on disk, so it could have been run twice.
    JournalUnwritable,
    AnswerUnusable,
}

struct Description {
    status: StatusCode,
    /// The `cause` in metrics.
    label: &'static str,
    detail: &'static str,
}

impl Refusal {
    pub fn label(self) -> &'static str {
        self.describe().label
    }

    pub fn into_response(self) -> Response<Bytes> {
        let Description { status, detail, .. } = self.describe();
        // A replay is not given the key problem, which would invite a client to seal it anew.
        let kind = if self == Self::NotOpened { KEY_PROBLEM } else { "about:blank" };
        let mut response = problem(status, kind, detail);
        let headers = response.headers_mut();
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self == Self::WrongMethod {
            headers.insert(ALLOW, HeaderValue::from_static("GET, POST"));
        }
        response
    }

    fn describe(self) -> Description {
        let (status, label, detail) = match self {
            Self::NotFound => {
                (404, "not_found", "The gateway serves only its well-known path and /v1/info.")
            }
            Self::WrongMethod => (405, "wrong_method", "Use GET, or POST a sealed request."),
            Self::WrongType => (415, "wrong_content_type", "Send message/ohttp-req."),
            Self::TooLarge => (413, "request_too_large", "The request is over 4 MiB."),
            Self::Stalled => (408, "client_stalled", "The body arrived too slowly."),
            Self::BrokeOff => (400, "request_cut", "The body broke off."),
            Self::NotOpened => {
                (400, "not_opened", "The request cannot be opened; fetch the keys again.")
            }
            Self::Replayed => (409, "replayed", "This request has been here before."),
            Self::RateLimited => (429, "rate_limited", "Too many requests."),
            Self::Busy => (503, "in_flight_limit", "Too many requests are under way."),
            Self::NoRoomForAnswer => {
                (503, "no_room_for_answer", "The answer could not be kept; try again soon.")
            }
            Self::ShuttingDown => (503, "shutting_down", "The gateway is shutting down."),
            Self::JournalUnwritable => {
                (503, "journal_unwritable", "The gateway cannot write to its disk.")
            }
            Self::AnswerUnusable => {
                (502, "answer_unusable", "The mint's answer cannot be passed on.")
            }
        };
        Description { status: StatusCode::from_u16(status).unwrap_or_default(), label, detail }
    }
}
