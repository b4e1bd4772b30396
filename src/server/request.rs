//! What happens to a request in either HTTP version, from its head to the head of its answer.

use http::{Response, request::Parts};

use super::Server;
use crate::{
    body::IncomingBody,
    capacity::RequestClaim,
    client_id::Peer,
    failure::Failure,
    relay::{Admission, RequestContext, ResponseBody, Tunnel},
};

pub struct Request {
    pub peer: Peer,
    pub head: Parts,
    pub body: IncomingBody,
    /// Why this connection cannot carry a gateway's answer, if it cannot.
    pub cannot_relay: Option<Failure>,
}

/// What became of a request's body.
pub enum Disposition {
    /// The exchange with the gateway has taken it.
    Forwarded,
    /// The relay answered by itself, and has not read it.
    Unread(IncomingBody),
    /// The request opened a tunnel. In HTTP/2, the body carries what the client sends into it.
    Tunnel(Box<Tunnel>, IncomingBody),
}

impl Request {
    /// Admits the request, and gets its answer. If the request is forwarded, `on_forward` is called
    /// before its body is first read.
    pub async fn handle(
        self,
        server: &Server,
        claim: &RequestClaim,
        on_forward: impl FnOnce(),
    ) -> (Response<ResponseBody>, Disposition) {
        let Self { peer, head, body, cannot_relay } = self;
        let context = RequestContext {
            claim,
            peer,
            declared_length: body.declared_length(),
            is_ready: server.is_ready(),
        };
        let admission = server.active.load_full().relay.admit(&head, context).await;
        // Nothing below can see the client's head.
        drop(head);
        let (response, disposition) = match (admission, cannot_relay) {
            (Admission::Forward(exchange), None) => {
                on_forward();
                (exchange.run(body, claim.progress()).await, Disposition::Forwarded)
            }
            (Admission::Forward(exchange), Some(failure)) => {
                (exchange.refuse(failure), Disposition::Unread(body))
            }
            (Admission::Answered(response), _) => (response, Disposition::Unread(body)),
            (Admission::Tunnel(response, tunnel), _) => {
                (response, Disposition::Tunnel(tunnel, body))
            }
        };
        if !matches!(disposition, Disposition::Tunnel(..)) {
            claim.progress().begin_answer();
        }
        claim.note_answered();
        (response, disposition)
    }
}
