//! A dishonest relay can have `gateway` run a request neither twice nor late.

use bhttp::{Message, Mode};
use futures_util::future::join_all;

use crate::support::{ends::*, *};

const DATE_PROBLEM: &str = "http-problem-types#date";

fn melt() -> Message {
    inner("POST", "/v1/melt/bolt11", "{}")
}

#[tokio::test]
async fn a_request_runs_only_inside_the_window_of_its_date() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    for offset in [-86_400, -241, 240, 86_400] {
        let (status, answer) = ask(&gateway, &dated(melt(), offset)).await;
        assert!(status == 400 && contains(answer.content(), DATE_PROBLEM), "{offset}");
        assert!(answer.header().get(b"date").is_some());
    }
    assert_eq!(mint.count("melt"), 0);
    for request in [dated(melt(), -180), dated(melt(), 170), melt()] {
        assert_eq!(ask(&gateway, &request).await.0, 200);
    }
    assert_eq!(mint.count("melt"), 3);
}

/// A client believes a sealed refusal, so the relay must not be able to try that request again.
#[tokio::test]
async fn a_request_that_was_refused_as_early_does_not_run_later() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let (sealed, opener) = seal(&keys(&gateway).await, &dated(melt(), 600));
    assert_eq!(unseal(opener, &gateway.ask(post(WELL_KNOWN, sealed.clone())).await).0, 400);
    assert_eq!(gateway.ask(post(WELL_KNOWN, sealed)).await.status, 409);
}

#[tokio::test]
async fn no_stop_or_crash_lets_a_request_run_again() {
    let (mint, mut calls) = slow_mint().await;
    let home = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&home).await;
    home.signal(Signal::TERM);
    home.logs("stopped").await;
    let mut sent = Vec::new();
    for (signal, request) in [
        (Signal::KILL, dated(melt(), 0)),
        (Signal::KILL, melt()),
        (Signal::TERM, dated(melt(), 0)),
        (Signal::TERM, melt()),
    ] {
        let mut gateway = start_successor(&home, &mint.origin(), "127.0.0.1:0", "").await;
        let (sealed, _) = seal(&published, &request);
        let mut relay = gateway.client(Wire::Http1).await;
        let _started = relay.start(post(WELL_KNOWN, sealed.clone())).await;
        let at_the_mint = soon(calls.recv()).await.unwrap();
        gateway.signal(signal);
        drop(at_the_mint);
        gateway.exit().await;
        sent.push(sealed);
    }
    let last = start_successor(&home, &mint.origin(), "127.0.0.1:0", "").await;
    for sealed in sent {
        assert_eq!(last.ask(post(WELL_KNOWN, sealed)).await.status, 409);
    }
    assert_eq!(mint.count("melt"), 4);
}

#[tokio::test]
async fn copies_that_arrive_together_run_once() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "").await;
    let (sealed, _) = seal(&keys(&gateway).await, &dated(melt(), 0));
    let replies = join_all((0..32).map(|_| gateway.ask(post(WELL_KNOWN, sealed.clone())))).await;
    assert!(replies.iter().all(|reply| reply.status == 200 && reply.body == replies[0].body));
    assert_eq!(mint.count("melt"), 1);
}

#[tokio::test]
async fn no_altered_copy_runs_again() {
    let mint = mock_mint().await;
    for style in ["rfc", "cdk"] {
        let flags = format!("--key-style {style}");
        let gateway = start_gateway(Folder::new(), &mint.origin(), &flags).await;
        let published = keys(&gateway).await;
        let mut plain = Vec::new();
        dated(melt(), 0).write_bhttp(Mode::KnownLength, &mut plain).unwrap();
        let sealed = if style == "rfc" {
            seal(&published, &dated(melt(), 0)).0
        } else {
            let client = bitcoin_ohttp::ClientRequest::from_encoded_config(&published).unwrap();
            client.encapsulate(&plain).unwrap().0
        };
        let mut relay = gateway.client(Wire::Http1).await;
        assert_eq!(relay.ask(post(WELL_KNOWN, sealed.clone())).await.status, 200);
        // These masks reach the hybrid forms of a secp256k1 point, and X25519's unused bit.
        for index in 0..sealed.len() {
            for mask in [0x02, 0x03, 0x80] {
                let mut altered = sealed.clone();
                altered[index] ^= mask;
                let status = relay.ask(post(WELL_KNOWN, altered)).await.status;
                assert_ne!(status, 200, "{style}: byte {index} with {mask:#x}");
            }
        }
    }
    assert_eq!(mint.count("melt"), 2);
}

#[tokio::test]
async fn an_altered_copy_that_comes_first_spoils_nothing() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--key-style cdk").await;
    let client = bitcoin_ohttp::ClientRequest::from_encoded_config(&keys(&gateway).await).unwrap();
    let mut plain = Vec::new();
    dated(melt(), 0).write_bhttp(Mode::KnownLength, &mut plain).unwrap();
    let (sealed, opener) = client.encapsulate(&plain).unwrap();
    // One of these is the hybrid form of the same point.
    for form in [0x06, 0x07] {
        let mut altered = sealed.clone();
        altered[7] = form;
        assert_eq!(gateway.ask(post(WELL_KNOWN, altered)).await.status, 400);
    }
    assert!(opener.decapsulate(&gateway.ask(post(WELL_KNOWN, sealed)).await.body).is_ok());
    assert_eq!(mint.count("melt"), 1);
}

#[tokio::test]
async fn a_request_that_cannot_be_noted_is_not_run() {
    let mint = mock_mint().await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--admin 127.0.0.1:0").await;
    let journal = gateway.folder.0.path().join("keys/seen-dated");
    std::fs::remove_file(&journal).unwrap();
    std::fs::create_dir(&journal).unwrap();
    let (sealed, _) = seal(&keys(&gateway).await, &dated(melt(), 0));
    assert_eq!(gateway.ask(post(WELL_KNOWN, sealed)).await.status, 503);
    gateway.logs("check the disk").await;
    assert_eq!(mint.count("melt"), 0);

    let readiness = gateway.admin("/readyz").await;
    assert!(readiness.status == 503 && readiness.text().contains("note requests"));
    std::fs::remove_dir(&journal).unwrap();
    until(async || gateway.admin("/readyz").await.status == 200).await;
}

#[tokio::test]
async fn on_a_full_disk_it_starts_with_the_old_key_and_is_not_ready() {
    let mint = mock_mint().await;
    let mut first = start_gateway(Folder::new(), &mint.origin(), "").await;
    let published = keys(&first).await;
    first.signal(Signal::TERM);
    first.exit().await;
    let state = first.folder.0.path().join("keys");
    let mut stored: serde_json::Value =
        serde_json::from_slice(&std::fs::read(state.join("keys.json")).unwrap()).unwrap();
    stored["keys"][0]["created"] = 1.into();
    first.folder.write("keys/keys.json", stored.to_string());

    // No file can grow, and with the signal ignored that is an error like a full disk's.
    let folder = Folder::new();
    let mut command = folder.command("bash");
    command.args(["-c", r#"trap '' XFSZ; ulimit -f 0; exec "$@""#, "bash", BINARY, "gateway"]);
    command.args(["--json", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]);
    command.args(["--target", &mint.origin()]).arg("--state-dir").arg(state);
    let second = Relay::spawn(folder, command).await;
    second.logs("the old key stays in use").await;
    assert_eq!(keys(&second).await, published);
    assert_eq!(second.admin("/readyz").await.status, 503);
}
