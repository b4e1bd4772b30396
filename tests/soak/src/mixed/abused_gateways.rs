//! The gateways that only abusers use: those with answers worth leaving unread, and a deaf one.

use std::io;
use std::sync::Arc;

use anyhow::Result;
use futures_util::stream;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use relay_bench::client::{Http, streamed, whole};
use relay_bench::gateway::{Answer, Gateway, RESPONSE_TYPE, answer};
use relay_bench::workspace::Workspace;

use super::gateways::Route;
use super::ledger::Ledger;
use super::message::SMALL_BODY;
use crate::noise::NOISE;

const LARGE_BODY: usize = 1 << 20;

#[derive(Clone, Copy)]
enum Habit {
    LargeAnswer,
    SmallAnswer,
    LargeAnswerWithoutLength,
    /// Reads no body, and gives up on the request when the payments are released.
    Deaf,
}

pub fn start(ledger: &Arc<Ledger>, workspace: &Workspace) -> Result<Vec<(Gateway, Route)>> {
    let drawn = ledger.scene.abused_gateways;
    let mut started = Vec::new();
    for (path, http, habit) in [
        ("/large-1", Http::One, Habit::LargeAnswer),
        ("/large-2", Http::Two, Habit::LargeAnswer),
        ("/small", drawn, Habit::SmallAnswer),
        ("/no-length", drawn, Habit::LargeAnswerWithoutLength),
        ("/deaf", drawn, Habit::Deaf),
    ] {
        let ledger = ledger.clone();
        let handler = move |request| handle(request, habit, ledger.clone());
        let gateway = Gateway::start(0, Some(workspace.acceptor(http)), handler)?;
        let route = Route { path: path.into(), port: gateway.port, http, is_tls: true };
        started.push((gateway, route));
    }
    Ok(started)
}

async fn handle(request: Request<Incoming>, habit: Habit, ledger: Arc<Ledger>) -> Answer {
    let body = match habit {
        Habit::LargeAnswer => whole(NOISE.slice(..LARGE_BODY)),
        Habit::SmallAnswer => whole(NOISE.slice(..SMALL_BODY)),
        Habit::LargeAnswerWithoutLength => streamed(stream::iter([Ok(NOISE.slice(..LARGE_BODY))])),
        Habit::Deaf => {
            ledger.released().await;
            return Err(io::Error::other("never read"));
        }
    };
    request.collect().await.map_err(io::Error::other)?;
    answer(RESPONSE_TYPE, body)
}
