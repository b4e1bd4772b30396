//! Sending an admitted request to its gateway, and waiting for the head of the answer.
//!
//! A client that cancels drops that work, and so cancels it at the gateway. But a mint works on all
//! the same, so a client could pile requests up there by cancelling each. Where clients take turns,
//! a request that the gateway has in full is therefore waited for to the end, by a task of its own.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use http::Response;
use tokio::{runtime::Handle, time::timeout_at};

use super::{
    headers::{self, ForwardedHead},
    route::{Route, RoutePermit},
};
use crate::{
    body::{
        IncomingBody,
        progress::{Progress, Stage, UploadState},
    },
    failure::{Failure, UpstreamError},
    limit::Turn,
    upstream::{Download, Upload},
};

type Answered = Result<Response<Download>, Failure>;

pub async fn send(
    route: &Route,
    head: &ForwardedHead,
    permit: &RoutePermit,
    body: IncomingBody,
    progress: &Progress,
) -> Answered {
    let limits = &route.limits;
    let mut upload = Upload::new(body, limits.max_request_body, progress.clone());
    upload.held = Some(permit.places.clone());
    if head.is_chunked() {
        upload.await_first_piece().await?;
    } else {
        upload.gather().await?;
    }

    let endpoint = &permit.resource.endpoint;
    let route_fields = endpoint.route_fields().await?;
    let head = headers::for_gateway(endpoint.url(), route_fields, head, upload.length());
    let response = endpoint.send(&head, upload).await?;

    let declared_length = response.body().body.declared_length();
    if declared_length.is_some_and(|length| length > limits.max_response_body) {
        return Err(UpstreamError::ResponseTooLarge.into());
    }
    Ok(response)
}

/// A [`send`] that keeps its client's turn, and its places, until the gateway answers.
pub struct Lasting {
    /// `None` once it has ended.
    sending: Option<BoxFuture<'static, Answered>>,
    progress: Progress,
    response_head: Duration,
}

impl Lasting {
    pub fn new(
        route: &Arc<Route>,
        head: &ForwardedHead,
        permit: &RoutePermit,
        turn: Turn,
        body: IncomingBody,
        progress: &Progress,
    ) -> Self {
        let response_head = route.limits.response_head;
        let route = route.clone();
        let head = head.clone();
        let permit = permit.clone();
        let own_progress = progress.clone();
        let sending = async move {
            let _turn = turn;
            send(&route, &head, &permit, body, &own_progress).await
        };
        Self { sending: Some(sending.boxed()), progress: progress.clone(), response_head }
    }
}

impl Future for Lasting {
    type Output = Answered;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answered> {
        let Some(sending) = &mut self.sending else { return Poll::Pending };
        let answered = ready!(sending.poll_unpin(cx));
        self.sending = None;
        Poll::Ready(answered)
    }
}

impl Drop for Lasting {
    fn drop(&mut self) {
        let Some(sending) = self.sending.take() else { return };
        let snapshot = self.progress.snapshot();
        let is_delivered =
            snapshot.stage != Stage::Withheld && snapshot.upload == UploadState::Complete;
        if is_delivered
            && snapshot.given_up.is_none()
            && let Ok(runtime) = Handle::try_current()
        {
            let deadline = snapshot.moved + self.response_head;
            runtime.spawn(async move { drop(timeout_at(deadline, sending).await) });
        }
    }
}
