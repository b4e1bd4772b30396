//! Honest clients, beside as many waiting polls as fit. Where a client pauses, the test sleeps.

use nix::{getsockopt_impl, libc, sockopt_impl, sys::socket::getsockopt};
use tokio::time::sleep;

use super::*;

sockopt_impl!(TcpInfo, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, [u8; 8]);

#[tokio::test]
async fn of_more_polls_than_fit_as_many_as_were_logged_are_answered_and_the_rest_refused() {
    for (wire, gateway_wire) in [
        (Wire::Http1, Wire::Http1),
        (Wire::Http2, Wire::Http2Tls),
        (Wire::Http2Tls, Wire::Http1Tls),
    ] {
        let scene = Scene::start(gateway_wire, "").await;
        scene.relay.logs_times(" waiting requests fit in memory", 2).await;
        let log = scene.relay.log();
        let (before, _) = log.rsplit_once(" waiting requests fit in memory").unwrap();
        let logged: usize = before.rsplit('"').next().unwrap().parse().unwrap();

        let polls = scene.fill_with_polls(wire).await;
        scene.end(Vec::new()).await;
        let answered = polls.finish().await;
        assert_eq!(answered, scene.gateway.count("/held"), "{wire:?}");
        // An unoptimised relay also brings much of its code into memory as it serves.
        assert!((logged * 2 / 3..=logged).contains(&answered), "{answered} of {logged}, {wire:?}");
        assert_eq!(scene.cuts().await, 0.0);
    }
}

#[tokio::test]
async fn a_balancers_connection_carries_answers_and_refusals_side_by_side() {
    let scene = Scene::start(Wire::Http1, "trusted_proxies: [127.0.0.1]").await;
    let mut balancer = scene.client(Wire::Http2Tls, 1).await;
    let mut answers = Vec::new();
    for number in 0..240 {
        let poll = post("/held", format!("{SMALL_ANSWER} {}", "x".repeat(8000)))
            .with("x-forwarded-for", &format!("192.0.2.{}", number % 200));
        answers.push(balancer.start(poll).await);
    }
    let refused = || answers.iter().filter(|answer| answer.is_finished()).count();
    until(async || scene.gateway.count("/held") + refused() == 240).await;
    scene.end(Vec::new()).await;
    let answered = Polls { answers, _clients: vec![balancer] }.finish().await;
    assert_eq!(answered, scene.gateway.count("/held"));
    assert!((100..240).contains(&answered), "{answered}");
}

#[tokio::test]
async fn a_distant_wallet_pays_after_its_quote_and_a_phone_may_pause() {
    let scene = Scene::start(Wire::Http1, "").await;
    let polls = scene.fill_with_polls(Wire::Http1).await;
    let wallets = Wire::CLIENTS.into_iter().zip(10..).map(async |(wire, network)| {
        let mut wallet = scene.client(wire, network * 256 + 1).await;
        wallet.ask(post("/", "5 quote")).await.is_ok("aaaaa");
        sleep(Duration::from_millis(300)).await;

        let (upload, body) = feed(format!("4 {}", "x".repeat(2000)));
        let payment = wallet.start(request("POST", "/", body).with("content-type", WHOLE)).await;
        sleep(PAUSE).await;
        upload.send("x".repeat(2000));
        drop(upload);
        Reply::read(payment).await.is_ok("aaaa");
    });
    join_all(wallets).await;
    scene.end(Vec::new()).await;
    polls.finish().await;
}

#[tokio::test]
async fn a_refused_client_that_goes_on_uploading_gets_its_status() {
    let scene = Scene::start(Wire::Http1, "").await;
    let _polls = scene.fill_with_polls(Wire::Http1).await;
    let uploads = [Wire::Http1, Wire::Http1Tls].map(async |wire| {
        let mut stream = open(scene.relay.address(wire), wire, 100 * 256 + 1).await;
        stream.write_all(raw_post("content-length: 300000\r\n").as_bytes()).await.unwrap();
        for _ in 0..30 {
            sleep(PAUSE / 30).await;
            stream.write_all(&[b'x'; 10_000]).await.unwrap();
            stream.flush().await.unwrap();
        }
        assert!(read_head(&mut stream).await.starts_with("HTTP/1.1 503"));
    });
    join_all(uploads).await;
}

/// The window that `frame` gives each stream, if it sets one.
fn announced_window(frame: &RawFrame) -> Option<usize> {
    if frame.kind != SETTINGS {
        return None;
    }
    let setting = frame.payload.chunks(6).find(|setting| setting[..2] == [0, 4])?;
    Some(u32::from_be_bytes(setting[2..].try_into().unwrap()) as usize)
}

/// In a `Scene`, an unoptimised relay is close to half of its limit from the start.
async fn roomy_relay() -> (Gateway, Relay) {
    let gateway = Gateway::with_overrides(Wire::Http1, |_, _| Some(respond(200, whole("a")))).await;
    let relay = Relay::before(&gateway, "limits: {max_memory: 256MiB}\nrate_limit: off").await;
    (gateway, relay)
}

#[tokio::test]
async fn reservations_alone_slow_no_large_transfer() {
    let (_gateway, relay) = roomy_relay().await;
    let mut reserving = Vec::new();
    for source in ABUSER..ABUSER + 4 {
        let mut client = Frames::on(open(relay.address(Wire::Http2), Wire::Http2, source).await);
        client.write(&http2(&streams(1, 250, |id| post_frame(id, &[])))).await;
        reserving.push(client);
    }
    let refusals = r#"errors_total{route="/",cause="memory_short"}"#;
    until(async || relay.metric(refusals).await.is_some()).await;

    let mut client = Frames::to_relay(&relay).await;
    let window = announced_window(&client.next().await.unwrap()).unwrap();
    client.write(&post_frame(1, &[])).await;
    client.write(&frame(DATA, 0, 1, b"1 ")).await;
    for _ in 0..window / 16_000 {
        client.write(&frame(DATA, 0, 1, &[b'x'; 16_000])).await;
    }
    client.write(&frame(DATA, END_STREAM, 1, b"")).await;
    assert!(window > 2 * SMALL_ANSWER);
    loop {
        let frame = client.next().await.unwrap();
        assert!(announced_window(&frame).is_none_or(|later| later >= window));
        if frame.kind == DATA {
            return assert_eq!(frame.payload, b"a");
        }
    }
}

#[tokio::test]
async fn a_connection_that_was_opened_while_memory_was_short_speeds_up_afterwards() {
    let scene = Scene::start(Wire::Http1, "").await;
    let heads = format!("POST / HTTP/1.1\r\nx: {}", "a".repeat(60_000));
    let flood = scene.abuse(700, heads.as_bytes()).await;
    until(async || scene.cuts().await > 0.0).await;

    let socket = tokio::net::TcpStream::connect(scene.relay.address(Wire::Http2)).await.unwrap();
    // With no window scale, which the handshake fixes, TCP's window stays at 64 KiB for good.
    let [.., window_scales, _] = getsockopt(&socket, TcpInfo).unwrap();
    assert!(window_scales & 0x0f > 0 && window_scales & 0xf0 > 0);
    let mut client = Frames::on(Box::new(socket));
    client.write(&http2(&post_frames("/held", 1, "7 pay"))).await;
    let mut window_becomes = async |is_wanted: fn(usize) -> bool| {
        let pinging = async {
            loop {
                client.write(&frame(PING, 0, 0, &[0; 8])).await;
                let frame = client.next().await.unwrap();
                if announced_window(&frame).is_some_and(is_wanted) {
                    return;
                }
            }
        };
        soon(pinging).await;
    };
    window_becomes(|window| window == SMALL_ANSWER).await;
    drop(flood);
    window_becomes(|window| window > SMALL_ANSWER).await;
}

#[tokio::test]
async fn a_crowd_that_comes_all_at_once_fills_the_places_and_the_rest_get_a_status() {
    let scene = Scene::start(Wire::Http1, "").await;
    let body = format!("1 {}", "x".repeat(8000));
    let head = raw_post(&format!("content-length: {}\r\n", body.len())).replacen('/', "/held", 1);
    scene.relay.signal(Signal::STOP);
    let crowd = scene.send_at_once(800, (head + &body).as_bytes()).await;
    scene.relay.signal(Signal::CONT);
    let refusals = r#"errors_total{route="/held",cause="memory_short"}"#;
    until(async || {
        let refused = scene.relay.metric(refusals).await.unwrap_or(0.0);
        scene.gateway.count("/held") + refused as usize == 800
    })
    .await;
    scene.end(Vec::new()).await;
    let mut served = 0;
    for mut client in crowd {
        let head = read_head(&mut client).await;
        assert!(head.starts_with("HTTP/1.1 200") || head.starts_with("HTTP/1.1 503"), "{head}");
        served += usize::from(head.starts_with("HTTP/1.1 200"));
    }
    assert_eq!(served, scene.gateway.count("/held"));
    assert!(served >= 100, "{served}");
}

#[tokio::test]
async fn cuts_spare_a_crowds_connections_between_their_quotes_and_their_payments() {
    let scene = Scene::start(Wire::Http1, "").await;
    // Each of these networks holds so little that it is spared, which leaves only the crowd.
    let mut heads = Vec::new();
    let three_quarters = scene.max_memory / 4 * 3;
    while scene.in_use().await < three_quarters - 6 * MIB {
        heads.push(scene.unfinished_head(heads.len()).await);
    }
    let mut crowd = Vec::new();
    for _ in 0..100 {
        crowd.push(scene.client(Wire::Http1, 1).await);
    }
    // Each asks again long before it is idle, until an answer says that its connection ends.
    while !crowd.is_empty() {
        let replies = join_all(crowd.iter_mut().map(|wallet| wallet.ask(get("/health")))).await;
        let mut is_kept = replies.iter().map(|reply| reply.header("connection") != "close");
        crowd.retain(|_| is_kept.next().unwrap());
        for _ in 0..20 {
            heads.push(scene.unfinished_head(heads.len()).await);
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// The largest window that a client 300 ms away is given, with so many large uploads under way.
async fn largest_window(uploads: u32) -> usize {
    let (gateway, relay) = roomy_relay().await;
    let mut client = Frames::to_relay(&relay).await;
    client.next_of(SETTINGS).await.unwrap();
    let upload = |id| [post_frame(id, &[]), frame(DATA, 0, id, &[b'x'; 16_000]).repeat(5)].concat();
    client.write(&streams(1, uploads, upload)).await;
    until(async || gateway.count("POST") == uploads as usize).await;
    client.write(&frame(PING, 0, 0, &[0; 8])).await;

    let mut largest = 0;
    let mut round_trips = 0;
    while round_trips < 30 {
        let received = client.next().await.unwrap();
        largest = largest.max(announced_window(&received).unwrap_or(0));
        if received.kind == PING && received.flags == 0 {
            sleep(Duration::from_millis(300)).await;
            client.write(&frame(PING, 1, 0, &received.payload)).await;
        } else if received.kind == PING {
            round_trips += 1;
            sleep(Duration::from_millis(30)).await;
            client.write(&frame(PING, 0, 0, &[0; 8])).await;
        }
    }
    largest
}

#[tokio::test]
async fn the_windows_of_distant_transfers_are_large_only_as_far_as_all_of_them_fit() {
    assert!(largest_window(1).await >= 4 * MIB);
    assert!(largest_window(40).await * 40 < 64 * MIB);
}
