//! Clients that are slow, silent, ambiguous or hostile.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

/// Writes a byte at a time until the relay closes. Gives what the relay sent.
async fn drip(stream: Box<dyn Io>) -> String {
    let (reader, mut writer) = tokio::io::split(stream);
    let dripping = async {
        let mut ticks = tokio::time::interval(Duration::from_millis(50));
        loop {
            ticks.tick().await;
            let _ = writer.write_all(b"a").await;
        }
    };
    let mut reader = tokio::io::join(reader, tokio::io::sink());
    tokio::select! {
        answer = read_until_closed(&mut reader) => answer,
        never = dripping => never,
    }
}

#[tokio::test]
async fn connections_that_never_finish_a_head_are_closed() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {request_head: 1s, keep_alive: 1h}").await;
    let starts: [(Wire, Wire, &[u8]); 7] = [
        (Wire::Http1, Wire::Http1, b""),
        (Wire::Http1Tls, Wire::Http1, b""),
        (Wire::Http1Tls, Wire::Http1, b"\x16\x03\x01\x02\x00\x01"),
        (Wire::Http1, Wire::Http1, &PREFACE[..10]),
        (Wire::Http1, Wire::Http1, PREFACE),
        (Wire::Http2Tls, Wire::Http2Tls, &PREFACE[..20]),
        (Wire::Http1Tls, Wire::Http1Tls, b"POST / HT"),
    ];
    let mut streams = Vec::new();
    for (listener, wire, start) in starts {
        let mut stream = open(relay.address(listener), wire, 1).await;
        stream.write_all(start).await.unwrap();
        streams.push(stream);
    }
    let first_head = relay.raw(Wire::Http1, "POST / HTTP/1.1\r\nx: ").await;
    let mut second_head = relay.raw(Wire::Http1, "HEAD /health HTTP/1.1\r\nhost: a\r\n\r\n").await;
    read_head(&mut second_head).await;
    tokio::join!(
        join_all(streams.iter_mut().map(read_until_closed)),
        drip(first_head),
        drip(second_head)
    );
    relay.metric_reaches("client_connections", 0).await;
}

#[tokio::test]
async fn idle_connections_are_closed() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {request_head: 1h, keep_alive: 500ms}").await;
    let mut http1 = relay.raw(Wire::Http1, raw_post("content-length: 1\r\n") + "x").await;
    let mut http2 = Frames::to_relay(&relay).await;
    http2.write(&[post_frame(1, &[]), frame(DATA, END_STREAM, 1, b"x")].concat()).await;
    assert!(read_until_closed(&mut http1).await.starts_with("HTTP/1.1 200"));
    assert!(http2.next_of(GOAWAY).await.is_some());
    relay.metric_reaches("client_connections", 0).await;
}

#[tokio::test]
async fn a_connection_serves_on_after_a_pause_a_refusal_and_pipelining() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "gateway_connections: {idle: 500ms}").await;
    let request = raw_post("content-length: 1\r\n") + "x";
    for wire in [Wire::Http1, Wire::Http1Tls] {
        let refused = request.replace("POST /", "POST /nowhere");
        let (start, rest) = request.split_at(20);
        let mut client = relay.raw(wire, format!("{request}{refused}{request}{start}")).await;
        for status in [200, 404, 200] {
            assert!(read_head(&mut client).await.contains(&format!("HTTP/1.1 {status}")));
        }
        // By now the relay has put this connection's buffers away, with half a head in them.
        relay.metric_reaches("gateway_connections", 0).await;
        client.write_all(rest.as_bytes()).await.unwrap();
        assert!(read_head(&mut client).await.contains("HTTP/1.1 200"));
    }
}

#[tokio::test]
async fn a_dripped_body_runs_out_of_time() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {body_idle: 1s, response_head: 1s}").await;
    let answer = drip(relay.raw(Wire::Http1, raw_post("content-length: 100000\r\n")).await).await;
    assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
}

#[tokio::test]
async fn a_client_that_never_reads_is_cut_off() {
    let large = Bytes::from(vec![7; 48 << 20]);
    let gateway =
        Gateway::with_overrides(Wire::Http1, move |_, _| Some(respond(200, whole(large.clone()))))
            .await;
    let relay = Relay::before(&gateway, "timeouts: {body_idle: 1s}").await;
    let _http1 = relay.raw(Wire::Http1, raw_post("content-length: 1\r\n") + "x").await;
    let mut http2 = Frames::to_relay(&relay).await;
    http2.write(&[post_frame(1, &[]), frame(DATA, END_STREAM, 1, b"x")].concat()).await;
    relay.metric_reaches(r#"errors_total{route="/",cause="client_stalled"}"#, 2).await;
    relay.metric_reaches("gateway_connections", 0).await;
    assert!(http2.next_of(RESET).await.is_some());
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_writes_everything_before_it_reads() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "rate_limit: {per_client: {rate: 1/h, burst: 1}}").await;
    relay.ask(post("/", "x")).await.is_ok("x");
    for wire in [Wire::Http1, Wire::Http1Tls] {
        for (length, status) in [(20 << 20, "413"), (8 << 20, "429")] {
            let request =
                [raw_post(&format!("content-length: {length}\r\n")).into_bytes(), vec![0; length]]
                    .concat();
            let head = read_head(&mut relay.raw(wire, request).await).await;
            assert!(head.contains(status) && head.contains("connection: close"), "{head}");
        }
    }
    // The patience has an end.
    let mut endless = relay.raw(Wire::Http1, raw_post("content-length: 9999999999\r\n")).await;
    let mut mebibytes = 0;
    while soon(endless.write_all(&vec![0; 1 << 20])).await.is_ok() {
        mebibytes += 1;
        assert!(mebibytes < 100);
    }
}

#[tokio::test]
async fn ambiguous_framing_is_never_forwarded_as_such() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    let refused = [
        "content-length: 1\r\ncontent-length: 2\r\n",
        "content-length: +1\r\n",
        "content-length : 1\r\n",
        "transfer-encoding: gzip, chunked\r\n",
        "transfer-encoding: chunked\r\ntransfer-encoding: chunked\r\n",
        "transfer-encoding: identity\r\n",
        "transfer-encoding:\r\n chunked\r\n",
        "transfer-encoding: chunked\r\nhost: second\r\n",
    ];
    for fields in refused {
        let answer = read_until_closed(
            &mut relay.raw(Wire::Http1, raw_post(fields) + "1\r\nx\r\n0\r\n\r\n").await,
        )
        .await;
        assert!(
            answer.starts_with("HTTP/1.1 400") && answer.contains("proxy-status: oblivious-relay"),
            "{fields}: {answer}"
        );
    }
    let mut client = Frames::to_relay(&relay).await;
    client
        .write(
            &[post_frame(1, &[("content-length", "1")]), frame(DATA, END_STREAM, 1, b"xy")]
                .concat(),
        )
        .await;
    assert!(client.next_of(RESET).await.is_some());
    assert!(gateway.sources().is_empty());

    let both =
        raw_post("content-length: 3\r\ntransfer-encoding: chunked\r\n") + "1\r\nx\r\n0\r\n\r\n";
    assert!(
        read_until_closed(&mut relay.raw(Wire::Http1, both).await).await.ends_with("\r\n\r\nx")
    );
    assert_eq!(gateway.last().header("content-length"), "1");
}

#[tokio::test]
async fn floods_of_resets_and_continuations_leave_nothing_behind() {
    let (gateway, _never_answered) = Gateway::manual(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, "rate_limit: off\nlog: {format: json}").await;

    let mut client = Frames::to_relay(&relay).await;
    client.write(&frame(HEADERS, 0, 1, &header_block(&[(":method", "POST")]))).await;
    let filler = frame(CONTINUATION, 0, 1, &header_block(&[("x", "y")])).repeat(100);
    let mut batches = 0;
    while client.write(&filler).await {
        batches += 1;
        assert!(batches < 50_000, "the relay keeps listening");
    }

    let mut client = Frames::to_relay(&relay).await;
    let open_and_reset = |stream| {
        [
            typed_post_frame(stream, CHUNKED, &[]),
            frame(DATA, 0, stream, b"x"),
            frame(RESET, 0, stream, &[0, 0, 0, 8]),
        ]
        .concat()
    };
    client
        .write(&(0..20_000).flat_map(|index| open_and_reset(2 * index + 1)).collect::<Vec<u8>>())
        .await;
    while client.next().await.is_some() {}
    assert!(gateway.count("POST") < 1000, "reset streams are not passed on");
    relay.metric_reaches("client_connections", 0).await;
    assert_eq!(relay.metric(r#"in_flight{route="/"}"#).await.unwrap_or(0.0), 0.0);
}

#[tokio::test]
async fn mangled_requests_panic_nothing() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(
        &gateway,
        "rate_limit: off\nkey_tunnels: true\npublish_policy: true\ntrusted_proxies: [127.0.0.1]",
    )
    .await;
    let seeds = [
        (raw_post("transfer-encoding: chunked\r\nx-forwarded-for: [::1]:1, \"\r\n") + "1;e\r\nx\r\n0\r\na: b\r\n\r\n").into_bytes(),
        b"GET /https%3A%2F%2Fa:1/?allowed_purposes HTTP/1.1\r\nhost: [::]:\r\nupgrade: websocket\r\n\r\n".into(),
        b"CONNECT a.test:443 HTTP/1.1\r\n\r\nOPTIONS * HTTP/1.0\r\n\r\n".into(),
        [PREFACE, &frame(SETTINGS, 0, 0, b""), &post_frame(1, &[("content-length", "1")]), &frame(DATA, END_STREAM, 1, b"x")].concat(),
    ];
    let mut random = fastrand::Rng::with_seed(3);
    for seed in seeds.iter().cycle().take(1200) {
        let mut bytes = seed.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(..seed.len())] =
                seed[random.usize(..seed.len())] ^ (random.u8(..) & random.u8(..) & random.u8(..));
        }
        let mut stream = relay.raw(Wire::Http1, bytes).await;
        let _ = stream.shutdown().await;
        read_until_closed(&mut stream).await;
    }
    relay.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn an_http2_upload_may_go_on_after_its_answer() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    // The gateway's early answer, and then the relay's own to a client that takes no answers.
    for is_admitted in [true, false] {
        let mut client = Frames::to_relay(&relay).await;
        if is_admitted {
            client
                .write(&[typed_post_frame(1, CHUNKED, &[]), frame(DATA, 0, 1, b"x")].concat())
                .await;
            calls.next().await.answer.send(respond(400, whole("stale key"))).ok().unwrap();
            assert_eq!(client.next_body().await.unwrap().1, b"stale key");
        } else {
            let no_window = frame(SETTINGS, 0, 0, b"\0\x04\0\0\0\0");
            client.write(&[no_window, post_frame(1, &[("content-encoding", "x")])].concat()).await;
            client.next_of(HEADERS).await.unwrap();
        }
        // The stream's window comes back, so the body is dropped, not held or reset.
        client.write(&frame(DATA, 0, 1, &[0; 16_000]).repeat(15)).await;
        loop {
            let frame = client.next().await.unwrap();
            assert_ne!(frame.kind, RESET);
            if (frame.kind, frame.stream) == (WINDOW_UPDATE, 1) {
                break;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_keeps_its_socket_full_still_runs_out_of_time() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {request_head: 300ms}").await;
    let (mut client, ignorable) =
        (Frames::to_relay(&relay).await, frame(0xee, 0, 0, &[0; 99]).repeat(5000));
    soon(async { while client.write(&ignorable).await {} }).await;
}

#[tokio::test]
async fn a_client_that_leaves_is_noticed_after_stray_bytes_too() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    let client = relay.raw(Wire::Http1, raw_post("content-length: 1\r\n") + "x\r\n").await;
    let _call = calls.next().await;
    drop(client);
    relay.metric_reaches(r#"errors_total{route="/",cause="client_gone"}"#, 1).await;
}

/// At some size the answer just fits into the kernel, and TLS's goodbye does not.
#[tokio::test]
async fn a_close_loses_no_answer_that_its_client_has_yet_to_read() {
    let gateway = Gateway::with_overrides(Wire::Http1, |_, length| {
        let length = str::from_utf8(length).unwrap().parse().unwrap();
        Some(respond(200, whole(vec![b'a'; length])))
    })
    .await;
    let config = "rate_limit: off\nlimits: {max_connections_per_client: 999}\nlog: {format: json}";
    let relay = Relay::before(&gateway, config).await;
    let mut unread = Vec::new();
    for length in (32_000..38_000).step_by(20) {
        let stream = open_narrow(relay.address(Wire::Http1Tls), 1).await;
        let mut stream = secure(stream, Wire::Http1Tls).await.unwrap();
        let head = raw_post("connection: close\r\ncontent-length: 5\r\n");
        stream.write_all(format!("{head}{length}").as_bytes()).await.unwrap();
        unread.push((stream, length));
    }
    let answered = r#"requests_total{route="/",status="200",source="gateway"}"#;
    relay.metric_reaches(answered, unread.len() as u32).await;
    let reading = unread.into_iter().map(async |(mut stream, length)| {
        let received = read_until_closed(&mut stream).await;
        assert!(received.ends_with(&"a".repeat(length)), "{} of {length}", received.len());
    });
    futures_util::future::join_all(reading).await;
}
