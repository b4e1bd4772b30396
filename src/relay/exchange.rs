//! An admitted request's trip to the gateway, up to the head of its answer.
//!
//! Three things race: the gateway answers, the relay gives the request up (to make room, or at the
//! end of a drain), or time runs out. If the gateway wins, its status and the allowed fields make
//! a new head, and a [`GatewayBody`] takes over. Otherwise the client gets the failure's status.

use std::{sync::Arc, time::Duration};

use http::Response;
use tokio::time::{Instant, sleep_until};

use super::{
    ResponseBody,
    delivery::{self, Lasting},
    gateway_body::GatewayBody,
    headers::{self, ForwardedHead},
    local::Responder,
    route::{Route, RoutePermit},
};
use crate::{
    body::{
        IncomingBody,
        progress::{Progress, Snapshot, UploadState},
    },
    config::RouteLimits,
    failure::{Failure, UpstreamError},
    limit::Turn,
    telemetry::{
        AnswerHead, CredentialOwner,
        health::{ORDINARY_LENGTH, Shape},
    },
};

/// Bytes a second. A slower upload runs out of time, even if it never pauses for `body_idle`.
const MIN_UPLOAD_RATE: u64 = 1024;

/// A request that has passed every check, and of which the gateway has seen nothing yet.
pub struct Exchange {
    pub(super) route: Arc<Route>,
    pub(super) head: ForwardedHead,
    pub(super) permit: RoutePermit,
    /// `None` on a route with no `max_in_flight_per_client`.
    pub(super) turn: Option<Turn>,
    pub(super) responder: Responder,
}

impl Exchange {
    /// Sends the request, and gives the answer for the client as soon as its head is known.
    pub async fn run(mut self, body: IncomingBody, progress: &Progress) -> Response<ResponseBody> {
        self.responder.outcome.enter_flight();
        self.responder.outcome.is_forwarded = true;
        let turn = self.turn.take();
        let limits = &self.route.limits;
        let started = progress.restart(limits.body_idle);
        let sending = async {
            let Self { route, head, permit, .. } = &self;
            match turn {
                Some(turn) => Lasting::new(route, head, permit, turn, body, progress).await,
                None => delivery::send(route, head, permit, body, progress).await,
            }
        };
        let answered = tokio::select! {
            biased;
            answered = sending => answered.map_err(|failure| progress.blame(failure)),
            failure = progress.given_up() => Err(failure),
            failure = overdue(progress, started, limits) => Err(failure),
        };
        let (head, download) = match answered {
            Ok(response) => response.into_parts(),
            Err(failure) => {
                self.responder.outcome.shape = shape(&progress.snapshot());
                return self.refuse(failure);
            }
        };

        progress.touch();
        self.permit.resource.note_answer(&head);
        let Responder { added_headers, mut outcome } = self.responder;
        let answer = AnswerHead::new(head.status, &head.headers);
        outcome.answered_by_gateway(answer, started.elapsed());
        if !answer.is_plainly_sealed() {
            outcome.shape = shape(&progress.snapshot());
            outcome.credentials = credentials(&self.route);
        }

        let body = GatewayBody::new(download, limits.max_response_body, self.permit, outcome);
        let mut response = Response::new(ResponseBody::Gateway(body));
        *response.status_mut() = head.status;
        *response.headers_mut() =
            headers::for_client(&head.headers, &self.route.forward_response_headers);
        added_headers.apply(response)
    }

    /// Answers with `failure` in place of the gateway's answer.
    pub fn refuse(self, failure: Failure) -> Response<ResponseBody> {
        self.responder.answer(Err(failure))
    }
}

fn shape(snapshot: &Snapshot) -> Shape {
    if snapshot.upload == UploadState::Complete && snapshot.uploaded <= ORDINARY_LENGTH {
        return Shape::Ordinary;
    }
    Shape::Other
}

fn credentials(route: &Route) -> CredentialOwner {
    if !route.forward_request_headers.is_empty() {
        return CredentialOwner::Clients;
    }
    if route.gateway().is_some_and(|gateway| gateway.settings.has_credentials()) {
        return CredentialOwner::Relays;
    }
    CredentialOwner::None
}

/// Resolves when the answer has taken too long to begin, with whose fault that is.
async fn overdue(progress: &Progress, started: Instant, limits: &RouteLimits) -> Failure {
    let mut now = started;
    loop {
        let snapshot = progress.snapshot();
        let due = due(&snapshot, started, limits);
        if due <= now {
            return match snapshot.upload {
                UploadState::NotBegun | UploadState::AwaitingClient => Failure::ClientStalled,
                UploadState::Failed(failure) => failure,
                UploadState::AwaitingGateway | UploadState::Complete => {
                    Failure::Gateway(UpstreamError::ResponseTimeout)
                }
            };
        }
        // The end of the upload can bring the deadline forward, but never to before this.
        sleep_until(due.min(now + limits.response_head)).await;
        now = Instant::now();
    }
}

/// When the request runs out of time, unless something moves before then.
fn due(snapshot: &Snapshot, started: Instant, limits: &RouteLimits) -> Instant {
    if snapshot.upload == UploadState::Complete {
        return snapshot.moved + limits.response_head;
    }
    // An upload may pause for `body_idle`, and may fall as far behind the slowest allowed pace.
    let earned = Duration::from_secs(snapshot.uploaded / MIN_UPLOAD_RATE);
    let falls_behind_at = started + limits.response_head + earned;
    snapshot.moved.min(falls_behind_at) + limits.body_idle
}
