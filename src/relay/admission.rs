//! The steps from a request's head to a decision. This is the last code to see that head.
//!
//! [`Relay::admit`] finds the route, and first answers what needs no gateway: health checks,
//! preflights and the relay's own pages. Any other request must pass `check_request`, which ends
//! with a permit to use a gateway. It then becomes an [`Exchange`] or a [`Tunnel`], or is answered
//! with the relay's copy of the gateway's keys, purposes or statement, or of a document.

use http::{HeaderMap, Method, Response, StatusCode, request::Parts};

use super::{
    Relay, ResponseBody, Tunnel,
    exchange::Exchange,
    front_page, headers, host_path_map,
    local::{self, Responder},
    policy,
    request_kind::{CachedKind, RequestKind},
    route::RoutePermit,
    route_table::Target,
    tunnel,
};
use crate::{
    capacity::{Holder, RequestClaim},
    client_id::Peer,
    config::{HEALTH_PATH, POLICY_PATH},
    destination::{Document, GatewayResource},
    failure::Failure,
    limit::Turn,
    telemetry::Outcome,
};

/// What the server knows of a request besides its head.
pub struct RequestContext<'a> {
    pub claim: &'a RequestClaim,
    pub peer: Peer,
    /// The length of the body, if the client declared one.
    pub declared_length: Option<u64>,
    /// Whether a health check should pass.
    pub is_ready: bool,
}

/// What the server is to do with a request.
pub enum Admission {
    /// Run the exchange with the request's body.
    Forward(Exchange),
    /// Send this answer, which the relay made itself.
    Answered(Response<ResponseBody>),
    /// Send this answer, and then hand the client's stream to the tunnel.
    Tunnel(Response<ResponseBody>, Box<Tunnel>),
}

/// A request that has passed every check.
struct Checked<'a> {
    target: Target<'a>,
    kind: RequestKind,
    permit: RoutePermit,
    turn: Option<Turn>,
}

impl Relay {
    pub async fn admit(&self, head: &Parts, context: RequestContext<'_>) -> Admission {
        let target = self.find_target(head);
        let route = target.as_ref().ok().map(|target| target.route);
        let exposed = route.and_then(|route| route.exposed_headers.clone());
        let added_headers = self.cors.headers_for(&head.headers, exposed);

        // A health check gets no `Outcome`, so it is not counted as a request.
        if is_health_check(head) {
            return Admission::Answered(added_headers.apply(health(&context)));
        }
        let outcome = Outcome::new(route.map_or(&self.unrouted, |route| &route.telemetry));
        let responder = Responder { added_headers, outcome };
        if let Some(answer) = self.own_answer(head, &context, &target) {
            return Admission::Answered(responder.answer(answer));
        }

        let progress = context.claim.progress();
        let checked = tokio::select! {
            biased;
            checked = self.check_request(head, &context, target) => checked,
            failure = progress.given_up() => Err(failure),
        };
        if checked.is_err() {
            context.claim.withdraw();
        }
        let Checked { target, kind, permit, turn } = match checked {
            Ok(checked) => checked,
            Err(failure) if prefers_front_page(head, failure) => {
                return Admission::Answered(responder.answer(self.front_page(head, &context)));
            }
            Err(failure) => return Admission::Answered(responder.answer(Err(failure))),
        };

        let wanted = match kind {
            RequestKind::Forward(head) => {
                let route = target.route.clone();
                return Admission::Forward(Exchange { route, head, permit, turn, responder });
            }
            RequestKind::Tunnel(kind) => {
                progress.begin_tunnel();
                return Box::pin(open_tunnel(kind, target, permit, responder)).await;
            }
            RequestKind::Cached(wanted) => wanted,
        };
        let document = tokio::select! {
            biased;
            document = cached_copy(wanted, &permit.resource) => document,
            failure = progress.given_up() => Err(failure),
        };
        Admission::Answered(responder.answer(document.map(local::document)))
    }

    /// The answer to a request that could not even be parsed.
    pub fn reject(&self, failure: Failure) -> Response<ResponseBody> {
        let added_headers = self.cors.headers_for(&HeaderMap::new(), None);
        let responder = Responder { added_headers, outcome: Outcome::new(&self.unrouted) };
        responder.answer(Err(failure))
    }

    fn find_target(&self, head: &Parts) -> Result<Target<'_>, Failure> {
        headers::check(head)?;
        let may_connect = self.key_tunnels && head.uri.authority().is_some();
        if head.method == Method::CONNECT && !may_connect {
            return Err(Failure::WrongMethod { allow: "GET, POST" });
        }
        self.routes.find(head)
    }

    /// The answer to a preflight, or one of the relay's pages; `None` for any other request.
    fn own_answer(
        &self,
        head: &Parts,
        context: &RequestContext<'_>,
        target: &Result<Target<'_>, Failure>,
    ) -> Option<Result<Response<ResponseBody>, Failure>> {
        // A preflight passes even without a route, so that a page can read why its request is
        // refused.
        if self.cors.is_preflight(head) {
            let forwarded = match target {
                Ok(target) => target.route.forward_request_headers.as_slice(),
                Err(_) => &[],
            };
            return Some(Ok(local::preflight(forwarded)));
        }
        if matches!(target, Err(Failure::NoRoute)) && has_path(head, POLICY_PATH) {
            return Some(self.policy_page(head, context));
        }
        if asks_for_root(head) && front_page::is_navigation(head) {
            return Some(self.front_page(head, context));
        }
        None
    }

    /// Cheap checks come first, then the rate limits, and only then anything that uses the network.
    async fn check_request<'a>(
        &self,
        head: &Parts,
        context: &RequestContext<'_>,
        target: Result<Target<'a>, Failure>,
    ) -> Result<Checked<'a>, Failure> {
        let target = target?;
        let kind = RequestKind::of(head, context.declared_length, &target, self)?;

        let route = target.route;
        let client = self.clients.client(context.peer, &head.headers);
        route.rates.check_local(client)?;
        if let Some(redis) = &self.redis_limits {
            Box::pin(route.rates.check_in_redis(redis, &route.name, client)).await?;
        }

        let request = context.claim.admit(Holder::from(client), context.declared_length)?;
        // It waits with its reservation, which bounds how many do, but with no place on the route.
        let turn = match (&route.turns, &kind) {
            (Some(turns), RequestKind::Forward(_)) => {
                let Holder { client, network } = request.client;
                Some(Box::pin(turns.wait(client, network)).await?)
            }
            _ => None,
        };
        let permit = route.permit(target.origin.as_ref(), &request).await?;
        let sharing = match kind {
            RequestKind::Tunnel(_) => 1,
            _ => permit.resource.endpoint.upstream.max_streams(),
        };
        request.take_descriptor(sharing)?;
        Ok(Checked { target, kind, permit, turn })
    }

    fn front_page(
        &self,
        head: &Parts,
        context: &RequestContext<'_>,
    ) -> Result<Response<ResponseBody>, Failure> {
        self.check_policy_rate(head, context)?;
        Ok(front_page::render(self, &host_path_map::request_host(head)))
    }

    fn policy_page(
        &self,
        head: &Parts,
        context: &RequestContext<'_>,
    ) -> Result<Response<ResponseBody>, Failure> {
        if !self.publishes_policy() {
            return Err(Failure::NoRoute);
        }
        if !is_get_or_head(head) {
            return Err(Failure::WrongMethod { allow: "GET" });
        }
        self.check_policy_rate(head, context)?;
        let policy = policy::describe(self, &host_path_map::request_host(head));
        Ok(local::with_body(StatusCode::OK, "application/json", policy.to_string()))
    }

    /// A published policy makes both pages grow with the routes, so they then have a rate limit.
    fn check_policy_rate(&self, head: &Parts, context: &RequestContext<'_>) -> Result<(), Failure> {
        let Some(rates) = &self.policy_rates else { return Ok(()) };
        rates.check_local(self.clients.client(context.peer, &head.headers))
    }
}

async fn open_tunnel(
    kind: tunnel::Kind,
    target: Target<'_>,
    permit: RoutePermit,
    responder: Responder,
) -> Admission {
    match tunnel::dial(&target, &permit).await {
        Ok(gateway) => {
            let (response, tunnel) = Tunnel::new(kind, gateway, permit, responder.outcome);
            Admission::Tunnel(response, tunnel)
        }
        Err(failure) => Admission::Answered(responder.answer(Err(failure))),
    }
}

async fn cached_copy(wanted: CachedKind, resource: &GatewayResource) -> Result<Document, Failure> {
    match wanted {
        CachedKind::Keys => resource.keys().await,
        CachedKind::Purposes => resource.purposes().await,
        CachedKind::Statement => resource.statement().await,
        CachedKind::Document(index) => resource.document(index).await,
    }
}

fn health(context: &RequestContext<'_>) -> Response<ResponseBody> {
    if context.is_ready { local::ready() } else { local::problem(Failure::ShuttingDown) }
}

/// `OPTIONS` counts too, since that is what HAProxy sends by default.
fn is_health_check(head: &Parts) -> bool {
    has_path(head, HEALTH_PATH) && (is_get_or_head(head) || head.method == Method::OPTIONS)
}

/// Whether to show the front page in place of `failure`: the client wants HTML, and no route has
/// anything for it at the root.
fn prefers_front_page(head: &Parts, failure: Failure) -> bool {
    matches!(failure, Failure::NoRoute | Failure::WrongMethod { .. })
        && asks_for_root(head)
        && front_page::accepts_html(head)
}

fn asks_for_root(head: &Parts) -> bool {
    is_get_or_head(head) && head.uri.path() == "/"
}

fn has_path(head: &Parts, path: &str) -> bool {
    head.uri.path().trim_end_matches('/') == path
}

fn is_get_or_head(head: &Parts) -> bool {
    matches!(head.method, Method::GET | Method::HEAD)
}
