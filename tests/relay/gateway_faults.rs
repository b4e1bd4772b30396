//! Gateways that rotate connections, limit streams, hang or go away.

use std::{collections::HashSet, sync::Arc};

use futures_util::future::join_all;
use http_body_util::BodyExt;
use parking_lot::Mutex;

use crate::support::*;

const UNLIMITED: &str = "rate_limit: off\nlimits: {max_in_flight: 30000}\nlog: {format: json}";

async fn relay_before(gateway: &RawServer, config: &str) -> Relay {
    Relay::start(&format!("routes: [{{{}}}]\n{config}", gateway.route("https"))).await
}

/// Like nginx with `keepalive_requests 100`: one GOAWAY, and later streams are ignored.
async fn serve_one_hundred(stream: tokio::net::TcpStream, delivered: Arc<Mutex<Vec<Vec<u8>>>>) {
    const LAST_STREAM: u32 = 199;
    let mut frames = Frames::from_relay(stream).await;
    while let Some(frame) = frames.next().await {
        if frame.kind == HEADERS && frame.stream == LAST_STREAM {
            frames.write(&goaway(LAST_STREAM)).await;
        }
        if frame.kind == DATA && frame.stream <= LAST_STREAM {
            frames.write(&ok_frames(frame.stream, &frame.payload)).await;
            delivered.lock().push(frame.payload);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn goaway_every_hundred_requests_loses_and_repeats_nothing() {
    let (gateway, delivered) = (RawServer::new().await, Arc::new(Mutex::new(Vec::new())));
    // This mock answers no PING, and a busy machine must not run into any timeout.
    let patient = "timeouts: {connect: 1h, request_head: 1h, body_idle: 1h}\ngateway_connections: {ping_interval: 1h}";
    let relay = relay_before(&gateway, &format!("{UNLIMITED}\n{patient}")).await;
    let record = delivered.clone();
    tokio::spawn(async move {
        loop {
            tokio::spawn(serve_one_hundred(gateway.accept().await, record.clone()));
        }
    });
    let send_all = async |connection| {
        let (mut client, mut started) = (relay.client(Wire::Http2).await, Vec::new());
        // The last answer waits for all the others, which is long on a busy machine.
        client.patience *= 4;
        for stream in 0..250 {
            let body = format!("{connection}-{stream}");
            started.push((client.start(post("/", body.clone())).await, body));
        }
        for (started, body) in started {
            Reply::read(started).await.is_ok(&body);
        }
    };
    // All at once, they would be more than one address can reserve room for.
    for first in (0..80).step_by(20) {
        join_all((first..first + 20).map(&send_all)).await;
    }
    let delivered = delivered.lock().clone();
    assert_eq!((delivered.len(), delivered.iter().collect::<HashSet<_>>().len()), (20_000, 20_000));
    assert!(relay.metric("retries_total").await.unwrap() > 0.0, "some streams were excluded");
}

#[tokio::test]
async fn only_proof_of_no_processing_allows_a_retry() {
    let reset = |reason: u32| frame(RESET, 0, 1, &reason.to_be_bytes());
    let cases = [
        ("excluded by GOAWAY", goaway(0), 10, true),
        ("excluded, and as large as can be kept", goaway(0), 65_536, true),
        ("excluded, but too large to keep", goaway(0), 65_537, false),
        ("refused, as HAProxy says of what it delivered", reset(7), 10, false),
        ("included by GOAWAY, then closed", goaway(1), 10, false),
        ("cancelled", reset(8), 10, false),
        ("reset without error", reset(0), 10, false),
        ("closed", Vec::new(), 10, false),
    ];
    for (name, fault, length, is_retried) in cases {
        println!("{name}");
        let gateway = RawServer::new().await;
        let relay = relay_before(&gateway, "").await;
        let sent: Vec<u8> = (0..=250).cycle().take(length).collect();
        let mut client = relay.client(Wire::Http1).await;
        let started = client.start(post("/", sent.clone())).await;
        let mut first = Frames::from_relay(gateway.accept().await).await;
        first.next_body().await.unwrap();
        first.write(&[fault, frame(PING, 0, 0, &[0; 8])].concat()).await;
        first.next_of(PING).await;
        drop(first);
        if is_retried {
            let mut second = Frames::from_relay(gateway.accept().await).await;
            assert!(second.next_body().await.unwrap().1 == sent);
            second.write(&ok_frames(1, b"paid")).await;
            Reply::read(started).await.is_ok("paid");
        } else {
            Reply::read(started).await.is_problem(502, "connection_terminated");
        }
        assert_eq!(relay.metric("retries_total").await, Some(f64::from(is_retried)));
    }
}

#[tokio::test]
async fn a_gateway_that_always_refuses_is_given_up_on() {
    let gateway = RawServer::new().await;
    let relay = relay_before(&gateway, "").await;
    tokio::spawn(async move {
        let mut open = Vec::new();
        loop {
            let mut frames = Frames::from_relay(gateway.accept().await).await;
            frames.next_body().await;
            frames.write(&goaway(0)).await;
            open.push(frames);
        }
    });
    relay.ask(post("/", "x")).await.is_problem(502, "connection_terminated");
    assert_eq!(relay.metric("retries_total").await, Some(3.0));
}

#[tokio::test]
async fn long_polls_open_as_many_connections_as_they_need_and_no_more() {
    for (max_streams, polls, connections) in [(2, 50, 25..=26), (200, 500, 3..=4)] {
        let (gateway, mut calls) =
            Gateway::manual(Options { max_streams, ..Wire::Http2Tls.into() }).await;
        let relay = Relay::before(&gateway, UNLIMITED).await;
        let mut clients = join_all((0..5).map(|_| relay.client(Wire::Http2))).await;
        let (mut started, mut waiting) = (Vec::new(), Vec::new());
        for poll in 0..polls {
            started.push(clients[poll % 5].start(post("/", "poll")).await);
        }
        for _ in 0..polls {
            waiting.push(calls.next().await);
        }
        assert!(
            connections.contains(&gateway.sources().len()),
            "{} connections",
            gateway.sources().len()
        );
        join_all(waiting.into_iter().map(|call| call.finish("done"))).await;
        for reply in join_all(started.into_iter().map(Reply::read)).await {
            reply.is_ok("done");
        }
    }
}

#[tokio::test]
async fn clients_that_stop_reading_do_not_stall_others() {
    let large = Bytes::from(vec![7; 16 << 20]);
    let gateway = Gateway::with_overrides(Wire::Http2Tls, move |_, body| {
        (body == "large").then(|| respond(200, whole(large.clone())))
    })
    .await;
    let relay = Relay::before(&gateway, UNLIMITED).await;
    let (mut lazy, mut unread) = (relay.client(Wire::Http2).await, Vec::new());
    for _ in 0..60 {
        unread.push(lazy.start(post("/", "large")).await.await.unwrap().unwrap());
    }
    assert_eq!(relay.ask(post("/", "large")).await.body.len(), 16 << 20);
    assert_eq!(gateway.sources().len(), 1, "all shared one connection");
}

#[tokio::test]
async fn a_silent_http2_connection_is_found_by_ping() {
    let gateway = RawServer::new().await;
    let relay = relay_before(&gateway, "gateway_connections: {ping_interval: 500ms}").await;
    let mut client = relay.client(Wire::Http1).await;
    let started = client.start(post("/", "x")).await;
    let mut upstream = Frames::from_relay(gateway.accept().await).await;
    let answered = upstream.next_of(PING).await.unwrap();
    upstream.write(&frame(PING, 1, 0, &answered.payload)).await;
    assert!(upstream.next_of(PING).await.is_some(), "an answer keeps the connection");
    assert!(upstream.next_of(PING).await.is_none());
    Reply::read(started).await.is_problem(502, "connection_terminated");
}

#[tokio::test]
async fn idle_and_old_connections_are_retired() {
    let cases = [
        (Wire::Http1, "idle: 300ms", "x"),
        (Wire::Http1, "idle: 1h", "timeout=1, max=9"),
        (Wire::Http1, "idle: 1h, max_age: 300ms", "x"),
        (Wire::Http2Tls, "max_age: 300ms", "x"),
    ];
    join_all(cases.map(async |(wire, setting, announced)| {
        let gateway = Gateway::with_overrides(wire, move |_, _| {
            Some(respond(200, whole("x")).with("keep-alive", announced))
        })
        .await;
        let relay = Relay::before(&gateway, &format!("gateway_connections: {{{setting}}}")).await;
        relay.ask(post("/", "x")).await.is_ok("x");
        relay.metric_reaches("gateway_connections", 0).await;
        relay.ask(post("/", "x")).await.is_ok("x");
        assert_eq!(gateway.last().connection, 1);
    }))
    .await;
}

#[tokio::test]
async fn a_gateway_that_is_down_or_full_affects_only_its_route_and_recovers() {
    let (healthy, (hung, mut calls)) =
        (Gateway::echo(Wire::Http2Tls).await, Gateway::manual(Wire::Http2Tls).await);
    let (_held, port) = closed_port();
    let relay = Relay::start(&format!(
        "routes: [{{{}}}, {{path: /hung, {}}}, {{path: /down, gateway: 'http://127.0.0.1:{port}/x'}}]\nlimits: {{max_in_flight: 1}}",
        healthy.route(),
        hung.route()
    ))
    .await;
    let mut client = relay.client(Wire::Http2).await;
    let started = client.start(post("/hung", "x")).await;
    let call = calls.next().await;
    assert_eq!(
        client
            .ask(post("/hung", "x"))
            .await
            .is_problem(503, "in_flight_limit")
            .header("retry-after"),
        "1"
    );
    client.ask(post("/down", "x")).await.is_problem(502, "connection_refused");
    client.ask(post("/", "x")).await.is_ok("x");
    assert_eq!(relay.admin("/readyz").await.status, 200);

    // The slot is held until the body ends.
    let (answer, _body) = call.begin("half");
    let download = started.await.unwrap().unwrap();
    client.ask(post("/hung", "x")).await.is_problem(503, "in_flight_limit");
    drop(answer);
    soon(download.collect()).await.unwrap();
    let started = client.start(post("/hung", "x")).await;
    calls.next().await.finish("back").await;
    Reply::read(started).await.is_ok("back");

    let _revived = Gateway::echo(Options { port, ..Wire::Http1.into() }).await;
    client.ask(post("/down", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_client_that_leaves_cancels_its_request_and_frees_its_slot() {
    for (client_wire, gateway_wire) in every_pairing() {
        let (gateway, mut calls) = Gateway::manual(gateway_wire).await;
        let relay = Relay::before(&gateway, "").await;
        let mut client = relay.client(client_wire).await;
        let started = client.start(post("/", "x")).await;
        let Call { body, mut answer } = calls.next().await;
        soon(body.collect()).await.unwrap();
        assert_eq!(relay.metric(r#"in_flight{route="/"}"#).await, Some(1.0));
        // Over HTTP/2 this resets the stream, and keeps the connection.
        drop(started);
        soon(answer.closed()).await;
        relay.metric_reaches(r#"in_flight{route="/"}"#, 0).await;
        relay.metric_reaches(r#"errors_total{route="/",cause="client_gone"}"#, 1).await;
    }
}

#[tokio::test]
async fn an_early_refusal_by_the_gateway_reaches_a_client_that_is_still_uploading() {
    for (client_wire, gateway_wire) in every_pairing() {
        let (gateway, mut calls) = Gateway::manual(gateway_wire).await;
        let relay = Relay::before(&gateway, "").await;
        let mut client = relay.client(client_wire).await;
        let (_upload, body) = feed("half");
        let started = client.start(post_chunked("/", body)).await;
        let call = calls.next().await;
        call.answer.send(respond(413, whole("too much"))).ok().unwrap();
        let reply = Reply::read(started).await;
        assert_eq!(
            (reply.status, reply.text().as_str(), reply.header("proxy-status")),
            (413, "too much", "")
        );
        // The half-used connection is not given to the next request.
        let (reply, ()) = tokio::join!(relay.ask(post("/", "x")), async {
            calls.next().await.finish("next").await
        });
        reply.is_ok("next");
    }
}

#[tokio::test]
async fn connections_that_allow_no_more_streams_do_not_pile_up() {
    let gateway = RawServer::new().await;
    let relay =
        relay_before(&gateway, "gateway_connections: {max_age: 1h, ping_interval: 1h}").await;
    let (mut client, mut open) = (relay.client(Wire::Http1).await, Vec::new());
    for _ in 0..5 {
        let started = client.start(post("/", "x")).await;
        let mut upstream = Frames::from_relay(gateway.accept().await).await;
        upstream.next_body().await.unwrap();
        upstream
            .write(&[frame(SETTINGS, 0, 0, b"\0\x03\0\0\0\0"), ok_frames(1, b"x")].concat())
            .await;
        Reply::read(started).await.is_ok("x");
        open.push(upstream);
    }
    relay.metric_reaches("gateway_connections", 0).await;
}

#[tokio::test]
async fn an_answer_from_a_gateway_that_closes_without_reading_is_not_lost() {
    let gateway = RawServer::new().await;
    let relay = Relay::start(&format!("routes: [{{{}}}]", gateway.route("http"))).await;
    let request = raw_post("content-length: 1000000\r\n") + &"x".repeat(1_000_000);
    for _ in 0..20 {
        let (mut client, ()) = tokio::join!(relay.raw(Wire::Http1, &request), async {
            let mut upstream = gateway.accept().await;
            soon(upstream.read_exact(&mut [0; 1000])).await.unwrap();
            upstream.write_all(b"HTTP/1.1 413 No\r\ncontent-length: 0\r\n\r\n").await.unwrap();
        });
        assert!(read_head(&mut client).await.starts_with("HTTP/1.1 413"));
    }
}

#[tokio::test]
async fn unread_answers_of_tiny_frames_do_not_break_a_shared_connection() {
    let gateway = RawServer::new().await;
    let relay = relay_before(&gateway, "gateway_connections: {ping_interval: 1h}").await;
    let mut lazy = Frames::to_relay(&relay).await;
    lazy.write(
        &[
            frame(SETTINGS, 0, 0, b"\0\x04\0\0\0\0"),
            post_frame(1, &[]),
            frame(DATA, END_STREAM, 1, b"x"),
        ]
        .concat(),
    )
    .await;
    let mut upstream = Frames::from_relay(gateway.accept().await).await;
    upstream.next_body().await.unwrap();
    upstream.write(&frame(HEADERS, END_HEADERS, 1, &header_block(&[(":status", "200")]))).await;
    lazy.next_of(HEADERS).await.unwrap();
    let mut bystander = relay.client(Wire::Http1).await;
    let started = bystander.start(post("/", "x")).await;
    upstream.next_body().await.unwrap();
    for _ in 0..20 {
        upstream
            .write(&[frame(DATA, 0, 1, b"t").repeat(10_000), frame(PING, 0, 0, &[0; 8])].concat())
            .await;
        upstream.next_of(PING).await.unwrap();
    }
    upstream.write(&ok_frames(3, b"paid")).await;
    Reply::read(started).await.is_ok("paid");
}

#[tokio::test]
async fn a_request_that_waits_for_a_dial_takes_a_connection_that_comes_free() {
    let gateway = RawServer::new().await;
    let relay = relay_before(&gateway, "timeouts: {connect: 1h}").await;
    let mut client = relay.client(Wire::Http2).await;
    let first = client.start(post("/", "x")).await;
    let tls = tokio_rustls::TlsAcceptor::from(server_tls("http/1.1", false));
    let mut upstream = tls.accept(gateway.accept().await).await.unwrap();
    read_head(&mut upstream).await;
    let second = client.start(post("/", "x")).await;
    let _stalled_handshake = gateway.accept().await;
    let answer = b"HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\ny";
    upstream.write_all(answer).await.unwrap();
    read_head(&mut upstream).await;
    upstream.write_all(answer).await.unwrap();
    for started in [first, second] {
        Reply::read(started).await.is_ok("y");
    }
}

#[tokio::test]
async fn a_ping_that_was_answered_while_the_relay_was_frozen_has_not_timed_out() {
    let gateway = RawServer::new().await;
    let relay = relay_before(&gateway, "gateway_connections: {ping_interval: 1s}").await;
    let mut client = relay.client(Wire::Http1).await;
    let started = client.start(post("/", "x")).await;
    let mut upstream = Frames::from_relay(gateway.accept().await).await;
    let first = upstream.next_of(PING).await.unwrap();
    upstream.write(&frame(PING, 1, 0, &first.payload)).await;
    let second = upstream.next_of(PING).await.unwrap();

    relay.signal(Signal::STOP);
    // The freeze is the input here, and must outlast the ping's time.
    tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
    upstream.write(&[frame(PING, 1, 0, &second.payload), ok_frames(1, b"paid")].concat()).await;
    relay.signal(Signal::CONT);
    Reply::read(started).await.is_ok("paid");
}
