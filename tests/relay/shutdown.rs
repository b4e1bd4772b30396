//! The signals that stop a relay.

use tokio::net::{TcpStream, UnixDatagram};

use crate::support::*;

#[tokio::test]
async fn the_drain_finishes_what_is_in_flight_and_waits_for_nothing_else() {
    for (wire, signal) in
        Wire::CLIENTS.into_iter().zip([Signal::TERM, Signal::INT, Signal::QUIT].into_iter().cycle())
    {
        let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
        let mut relay =
            Relay::before(&gateway, "timeouts: {drain: 1h, request_head: 1h, keep_alive: 1h}")
                .await;
        let (mut idle, _silent, _deaf) = (
            relay.client(wire).await,
            relay.raw(Wire::Http1, "").await,
            Frames::to_relay(&relay).await,
        );
        idle.ask(get("/health")).await.is_ok("ready\n");
        let mut client = relay.client(wire).await;
        let started = client.start(post("/", "x")).await;
        let call = calls.next().await;

        relay.signal(Signal::USR1);
        relay.signal(signal);
        relay.logs_times("no longer accepting", 2).await;
        assert!(TcpStream::connect(relay.address(wire)).await.is_err());
        assert_eq!(
            (relay.admin("/readyz").await.status, relay.admin("/healthz").await.status),
            (503, 200)
        );
        drop(call.begin(vec![7; 3 << 20]));
        assert_eq!(Reply::read(started).await.body.len(), 3 << 20);
        assert!(relay.exit().await.success());
    }
}

#[tokio::test]
async fn during_the_delay_it_is_unready_but_serves_and_a_second_signal_ends_it() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let mut relay = Relay::before(&gateway, "timeouts: {shutdown_delay: 1h}").await;
    relay.signal(Signal::TERM);
    relay.logs("shutting down").await;
    relay.ask(get("/health")).await.is_problem(503, "shutting_down");
    assert_eq!(relay.ask(post("/", "x")).await.is_ok("x").header("connection"), "close");
    relay.signal(Signal::TERM);
    assert!(relay.exit().await.success());
}

#[tokio::test]
async fn during_the_delay_http2_clients_are_sent_away_and_lose_no_request() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {shutdown_delay: 1h, keep_alive: 1h}").await;
    let payment = [post_frame(1, &[]), frame(DATA, END_STREAM, 1, b"pay")].concat();
    let mut idle = Frames::to_relay(&relay).await;
    idle.write(&payment).await;
    drop(calls.next().await.begin("paid"));
    assert_eq!(idle.next_body().await, Some((1, b"paid".to_vec())));
    let mut waiting = Frames::to_relay(&relay).await;
    waiting.write(&payment).await;
    let slow_call = calls.next().await;

    relay.signal(Signal::TERM);
    assert!(idle.next_of(GOAWAY).await.is_some());
    assert!(waiting.next_of(GOAWAY).await.is_some());
    // A balancer may send a client back here before it has noticed.
    let mut newcomer = Frames::to_relay(&relay).await;
    newcomer.write(&payment).await;
    assert!(newcomer.next_of(GOAWAY).await.is_some());
    for (mut client, call) in [(waiting, slow_call), (newcomer, calls.next().await)] {
        drop(call.begin("paid"));
        assert_eq!(client.next_body().await, Some((1, b"paid".to_vec())));
    }
}

#[tokio::test]
async fn what_outlasts_the_drain_is_cut() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let mut relay = Relay::before(&gateway, "timeouts: {drain: 200ms}").await;
    let mut client =
        relay.raw(Wire::Http1, raw_post("content-length: 1\r\n").replace("1.1", "1.0") + "x").await;
    let _unfinished = calls.next().await.begin("half");
    read_head(&mut client).await;
    relay.signal(Signal::TERM);
    assert!(relay.exit().await.success());
    assert!(client.read_to_end(&mut Vec::new()).await.is_err(), "even HTTP/1.0 sees a cut");
}

#[tokio::test]
async fn a_request_that_outlasts_the_drain_gets_a_status_that_says_whether_it_was_delivered() {
    for (drain, signals) in [("200ms", 1), ("1h", 2)] {
        let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
        let mut relay = Relay::before(&gateway, &format!("timeouts: {{drain: {drain}}}")).await;
        let mut waiting = Vec::new();
        for wire in Wire::CLIENTS {
            let (mut payer, mut uploader) = (relay.client(wire).await, relay.client(wire).await);
            let delivered = payer.start(post("/", "pay")).await;
            let (upload, body) = feed("half");
            let unfinished = request("POST", "/", body).with("content-type", WHOLE);
            let unfinished = uploader.start(unfinished).await;
            waiting.push((delivered, unfinished, (calls.next().await, payer, uploader, upload)));
        }
        relay.metric_reaches(r#"in_flight{route="/"}"#, 8).await;
        for _ in 0..signals {
            relay.signal(Signal::TERM);
            relay.logs("shutting down").await;
        }
        for (delivered, unfinished, _held) in waiting {
            Reply::read(delivered).await.is_problem(504, "drain_over");
            Reply::read(unfinished).await.is_problem(503, "shutting_down");
        }
        assert!(relay.exit().await.success());
        assert_eq!(gateway.count("POST"), 4);
    }
}

/// curl sends a request again by itself if a reused connection closes without a word.
#[tokio::test]
#[ignore = "needs curl"]
async fn curl_does_not_pay_again_when_the_drain_runs_out() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {drain: 200ms}").await;
    let url = format!("http://{}", relay.address(Wire::Http1));
    let mut curl = relay.folder.command("curl");
    curl.args(["-v", "--noproxy", "*", &format!("{url}/health"), "--next", "--noproxy", "*"]);
    curl.args(["-H", &format!("content-type: {WHOLE}"), "-d", "pay", &url]);
    let (finished, _call) = tokio::join!(Finished::of(curl), async {
        let call = calls.next().await;
        relay.signal(Signal::TERM);
        call
    });
    finished.expect(0, &["drain_over"]);
    assert_eq!(finished.text.matches("> POST").count(), 1, "{}", finished.text);
}

#[tokio::test]
async fn systemd_is_told_of_each_state() {
    let (gateway, folder) = (Gateway::echo(Wire::Http1).await, Folder::new());
    let path = folder.0.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    let relay = folder
        .serve_with(
            &format!("routes: [{{{}}}]", gateway.route()),
            &[("NOTIFY_SOCKET", path.to_str().unwrap())],
        )
        .await;
    for (signal, state) in [
        (None, "READY=1"),
        (Some(Signal::HUP), "RELOADING=1"),
        (None, "READY=1"),
        (Some(Signal::TERM), "STOPPING=1"),
    ] {
        signal.into_iter().for_each(|signal| relay.signal(signal));
        let mut message = [0; 128];
        soon(systemd.recv(&mut message)).await.unwrap();
        assert!(message.starts_with(state.as_bytes()), "{state}");
    }
}
