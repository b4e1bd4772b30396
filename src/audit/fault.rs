//! Why a check failed. Fields are only named, since a route's own values may be secrets.

use http::StatusCode;

use crate::failure::UpstreamError;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    // Of an exchange that any check may make.
    #[error("{}", .0.explain("relay"))]
    Unreachable(UpstreamError),
    #[error("the URL cannot be used")]
    UnusableUrl,
    #[error("the relay closed the connection")]
    ClosedAtHandshake,
    #[error("no answer reached the client in time")]
    NoAnswer,
    #[error("the client's connection broke before any answer")]
    BrokenBeforeAnswer,
    #[error("nothing reached the witness in time")]
    NoCall,
    #[error("nothing reached the witness in time, and the client got {0}")]
    AnsweredWithoutCall(StatusCode),
    #[error("a second request reached the witness")]
    SecondCall,

    // Of what reaches the gateway.
    #[error("the gateway saw the client's: {}", .0.join(", "))]
    HeadersCrossed(Vec<String>),
    #[error("the gateway saw the client's query")]
    QueryCrossed,
    #[error("an address, or a proxy's word on the client, came in: {}", .0.join(", "))]
    AddressHeaders(Vec<String>),
    #[error("these set one request apart from another: {}", .0.join(", "))]
    TraceHeaders(Vec<String>),
    #[error("a whole message began to arrive before its end, which shows the client's pace")]
    PaceShown,
    #[error("a whole message arrived without a length, which shows how the client framed it")]
    FramingShown,

    // Of what reaches the client.
    #[error("a request that no gateway can open got {0}")]
    NotFromRoute(StatusCode),
    #[error("the client was given: {}", .0.join(", "))]
    ClientMarked(Vec<String>),
    #[error("the client was sent elsewhere by: {}", .0.join(", "))]
    ClientRedirected(Vec<String>),
    #[error("a 307 reached the client as {0}")]
    RedirectChanged(StatusCode),
    #[error("after a {sent}, {fault}")]
    AfterStatus { sent: StatusCode, fault: Box<Fault> },
    #[error("a {sent} was changed, and reached the client as {arrived}")]
    ErrorChanged { sent: StatusCode, arrived: StatusCode },
    #[error("a session was resumed, so a client can be recognised on its next network")]
    SessionResumed,

    // Of how messages cross.
    #[error("a body was changed on the way")]
    BodyChanged,
    #[error("it reached the gateway as complete")]
    CutRequestCompleted,
    #[error("it reached the client as complete")]
    CutAnswerCompleted,
    #[error("a request whose connection broke was sent again, so a payment could be made twice")]
    SentAgain,
    #[error("a chunked request was held back until its end")]
    RequestHeldBack,
    #[error("an answer was held back until its end")]
    AnswerHeldBack,
    #[error("the upload stalled once the answer began")]
    UploadStalled,
}
