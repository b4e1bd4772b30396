//! What the relay learns of a gateway from its connections.

use tokio_rustls::TlsAcceptor;

use crate::support::*;

/// Like IIS with a client certificate: it offers HTTP/2, and then resets every stream.
async fn insist_on_http1(gateway: RawServer) {
    let tls = TlsAcceptor::from(server_tls_with(&Leaf::new(), &["h2", "http/1.1"], false));
    loop {
        let mut stream = tls.accept(gateway.accept().await).await.unwrap();
        if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            tokio::spawn(async move {
                let mut frames = Frames::over(stream).await;
                while let Some(head) = frames.next_of(HEADERS).await {
                    frames.write(&frame(RESET, 0, head.stream, &13u32.to_be_bytes())).await;
                }
            });
        } else {
            read_head(&mut stream).await;
            let answer = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 3\r\n\r\n1.1";
            stream.write_all(answer.as_bytes()).await.unwrap();
            read_until_closed(&mut stream).await;
        }
    }
}

#[tokio::test]
async fn a_gateway_that_requires_http1_gets_it() {
    let gateway = RawServer::new().await;
    let route = gateway.route("https");
    tokio::spawn(insist_on_http1(gateway));
    let relay = Relay::start(&format!("routes: [{{{route}}}]")).await;
    relay.ask(post("/", "x")).await.is_problem(502, "http_1_1_required");
    relay.ask(post("/", "x")).await.is_ok("1.1");
    assert_eq!(relay.metric("retries_total").await, Some(0.0));

    // A look-up may be repeated, and the setting spares the first request too.
    Relay::start(&format!("routes: [{{{route}}}]")).await.ask(get("/")).await.is_ok("1.1");
    for version in ["1.1", "'1.1'", "HTTP/1.1"] {
        let relay = Relay::start(&format!("routes: [{{{route}, http_version: {version}}}]")).await;
        relay.ask(post("/", "x")).await.is_ok("1.1");
    }
    let unknown = format!("routes: [{{{route}, http_version: 3}}]");
    Folder::new().check(unknown).await.expect(2, &["http_version: expected auto"]);
}

/// The relay's own `body_idle` is the clock here: a stalled request fails after that long.
async fn let_time_pass(relay: &Relay) {
    let (_upload, body) = feed("x");
    relay
        .ask(request("POST", "/clock", body).with("content-type", WHOLE))
        .await
        .is_problem(408, "client_stalled");
}

/// Answers the one request on a new connection, and hands that connection back.
async fn answer_on_a_new_connection(gateway: &RawServer, wire: Wire) -> Box<dyn Send> {
    let mut stream = gateway.accept().await;
    if wire.is_http2() {
        let mut frames = Frames::from_relay(stream).await;
        frames.next_body().await.unwrap();
        frames.write(&ok_frames(1, b"y")).await;
        return Box::new(frames);
    }
    read_head(&mut stream).await;
    stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\ny").await.unwrap();
    Box::new(stream)
}

#[tokio::test]
async fn a_connection_is_not_used_near_the_idle_time_at_which_others_were_closed() {
    for (wire, scheme) in [(Wire::Http1, "http"), (Wire::Http2Tls, "https")] {
        let gateway = RawServer::new().await;
        let route = gateway.route(scheme);
        let relay = Relay::start(&format!(
            "routes: [{{{route}}}, {{path: /clock, {route}, timeouts: {{body_idle: 1500ms}}}}]
             gateway_connections: {{idle: 1h, ping_interval: 1h}}"
        ))
        .await;
        let exchange = async || {
            let answering = answer_on_a_new_connection(&gateway, wire);
            let (reply, connection) = tokio::join!(relay.ask(post("/", "x")), answering);
            reply.is_ok("y");
            connection
        };
        let first = exchange().await;
        let_time_pass(&relay).await;
        drop(first);
        relay.metric_reaches("gateway_connections", 0).await;

        // The second connection is still open, as it would seem with its close on the way.
        let _second = exchange().await;
        let_time_pass(&relay).await;
        exchange().await;
        assert_eq!(relay.metric("retries_total").await, Some(0.0));
    }
}

#[tokio::test]
async fn each_socks_reply_has_its_own_cause() {
    let proxy = RawServer::new().await;
    let route = format!("gateway: 'http://gateway.onion/x', proxy: 'socks5h://{}'", proxy.address);
    let relay = Relay::start(&format!("routes: [{{{route}}}]")).await;
    for (code, status, cause) in [
        (0x01, 502, "socks_error"),
        (0x04, 502, "socks_host_unreachable"),
        (0x05, 502, "connection_refused"),
        (0x06, 504, "socks_timeout"),
        (0xf0, 502, "onion_unavailable"),
        (0xf7, 502, "onion_unavailable"),
    ] {
        let (reply, _held) = tokio::join!(relay.ask(post("/", "x")), async {
            let mut stream = proxy.accept().await;
            stream.write_all(&[5, 0, 5, code, 0, 1, 0, 0, 0, 0, 0, 0]).await.unwrap();
            stream
        });
        reply.is_problem(status, cause);
    }
    drop(proxy);
    assert!(relay.ask(post("/", "x")).await.text().contains("SOCKS proxy cannot be reached"));
}

#[tokio::test]
async fn a_few_connections_outlast_a_pause_and_the_rest_of_a_burst_goes() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    let mut client = relay.client(Wire::Http2).await;
    for burst in [20, 8] {
        let mut waiting = Vec::new();
        for _ in 0..burst {
            waiting.push((client.start(post("/", "x")).await, calls.next().await));
        }
        for (answer, call) in waiting {
            call.finish("y").await;
            Reply::read(answer).await.is_ok("y");
        }
        // The surplus goes after 4 s, so the others have been idle for as long.
        relay.metric_reaches("gateway_connections", 8).await;
    }
    assert_eq!(gateway.sources().len(), 20);
}
