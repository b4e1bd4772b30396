//! The checks in their order, each with its fix.

use super::{
    answers,
    client::Client,
    delivery, requests,
    sides::{Finding, Sides},
    witness::Witness,
};

const MARKS_FIX: &str =
    "turn off sticky cookies and reporting in front, and forward none of the gateway's own headers";
const REDIRECTS_FIX: &str = "drop Location, and follow no redirect for a client";

pub struct Check {
    pub name: &'static str,
    pub finding: Finding,
    /// What the operator should do if the check failed.
    pub fix: &'static str,
}

/// Runs the checks, and reports each as soon as it is done. The first is whether the route can be
/// reached; if it cannot, no other is run.
pub async fn run(client: Client, witness: Option<Witness>, mut report: impl FnMut(Check)) {
    match witness {
        Some(witness) => from_both_sides(&mut Sides { client, witness }, &mut report).await,
        None => from_client_side(&client, &mut report).await,
    }
}

/// The few checks that need no witness.
async fn from_client_side(client: &Client, report: &mut impl FnMut(Check)) {
    let fix = "give the URL of a route whose gateway is up, or add --witness for a spare route";
    let answer = match answers::to_junk(client).await {
        Ok(answer) => answer,
        Err(fault) => {
            report(Check { name: "reach", finding: Err(fault), fix });
            return;
        }
    };
    let finding = answers::is_from_a_route(&answer);
    let is_reached = finding.is_ok();
    report(Check { name: "reach", finding, fix });
    if !is_reached {
        return;
    }
    report(Check { name: "marks", finding: answers::marks(&answer), fix: MARKS_FIX });
    report(Check { name: "redirects", finding: answers::no_location(&answer), fix: REDIRECTS_FIX });
    check_resumption(client, report).await;
}

async fn from_both_sides(sides: &mut Sides, report: &mut impl FnMut(Check)) {
    let fix = "give the URL of a spare route whose gateway is http:// and the --witness address";
    let finding = delivery::both_bodies(sides).await;
    let is_reached = finding.is_ok();
    report(Check { name: "reach", finding, fix });
    if !is_reached {
        return;
    }
    check_requests(sides, report).await;
    check_answers(sides, report).await;
    check_delivery(sides, report).await;
    check_resumption(&sides.client, report).await;
}

async fn check_requests(sides: &mut Sides, report: &mut impl FnMut(Check)) {
    // Four checks judge the same two requests, and all fail if those could not be made.
    let pair = requests::from_two_clients(sides).await;
    let judge_pair = |judge: fn(&requests::Pair) -> Finding| match &pair {
        Ok(pair) => judge(pair),
        Err(fault) => Err(fault.clone()),
    };
    report(Check {
        name: "request headers",
        finding: judge_pair(requests::headers),
        fix: "forward no header that a client sent",
    });
    report(Check {
        name: "query",
        finding: judge_pair(requests::query),
        fix: "drop the client's query",
    });
    report(Check {
        name: "address",
        finding: judge_pair(requests::address),
        fix: "stop the relay, and any proxy or sidecar behind it, from adding these",
    });
    report(Check {
        name: "trace ids",
        finding: judge_pair(requests::trace_ids),
        fix: "turn off tracing and request ids behind the relay, or take its outgoing traffic out \
              of the mesh",
    });
    report(Check {
        name: "framing and pacing",
        finding: requests::framing_and_pacing(sides).await,
        fix: "use a relay that gathers a small whole message before it sends it",
    });
}

async fn check_answers(sides: &mut Sides, report: &mut impl FnMut(Check)) {
    report(Check { name: "marks", finding: answers::marked(sides).await, fix: MARKS_FIX });
    report(Check {
        name: "redirects",
        finding: answers::redirected(sides).await,
        fix: REDIRECTS_FIX,
    });
    report(Check {
        name: "statuses",
        finding: answers::statuses(sides).await,
        fix: "turn off error pages and retries in every proxy",
    });
}

async fn check_delivery(sides: &mut Sides, report: &mut impl FnMut(Check)) {
    report(Check {
        name: "cut request",
        finding: delivery::cut_request(sides).await,
        fix: "find the proxy that completes a cut upload, and have it stream",
    });
    report(Check {
        name: "cut answer",
        finding: delivery::cut_answer(sides).await,
        fix: "find the proxy that completes it; it may speak HTTP/1.0 to the next, or need an \
              upgrade",
    });
    report(Check {
        name: "repeated delivery",
        finding: delivery::at_most_once(sides).await,
        fix: "turn off retries in every proxy, balancer and sidecar",
    });
    report(Check {
        name: "request streaming",
        finding: delivery::streamed_request(sides).await,
        fix: "turn off request buffering in every proxy",
    });
    report(Check {
        name: "answer streaming",
        finding: delivery::streamed_answer(sides).await,
        fix: "turn off response buffering in every proxy",
    });
    report(Check {
        name: "full duplex",
        finding: delivery::full_duplex(sides).await,
        fix: "have the proxy in front speak HTTP/2 to clients and to the relay",
    });
}

async fn check_resumption(client: &Client, report: &mut impl FnMut(Check)) {
    report(Check {
        name: "tls resumption",
        finding: answers::resumption(client).await,
        fix: "turn off session tickets and the session cache where TLS ends. In a shared nginx, \
              do that in the port's default server, whose cache serves every site; a Caddyfile \
              cannot do it. See the manual's page \"A relay behind a proxy\" (docs/proxies.md). In \
              Traefik, set disableSessionTickets in the default TLS options, and follow the rest \
              of its recipe in docs/kubernetes.md",
    });
}
