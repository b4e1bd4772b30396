//! What is idle or stalled gives way to a newcomer, and nothing else does.

use super::*;

const FIVE_NETWORKS: [u16; 5] = [2561, 2817, 3073, 3329, 3585];

async fn is_served(relay: &Relay, source: u16) -> bool {
    let mut client = Client::connect(relay.address(Wire::Http1), Wire::Http1, source).await;
    let answer = client.start(post("/", "x")).await.await.unwrap();
    answer.is_ok_and(|answer| answer.status() == 200)
}

#[tokio::test]
async fn heads_whose_bodies_never_come_give_way_once_they_have_stalled() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, "limits: {max_in_flight: 200}\nrate_limit: off").await;
    let mut neighbour = Client::connect(relay.address(Wire::Http1), Wire::Http1, 2562).await;
    let waiting = neighbour.start(post("/", "x")).await;
    let oldest = calls.next().await;

    let mut abusers = Vec::new();
    for source in FIVE_NETWORKS {
        let mut abuser = Frames::on(open(relay.address(Wire::Http2), Wire::Http2, source).await);
        abuser.write(&http2(&streams(1, 200, |id| post_frame(id, &[])))).await;
        while abuser.next_of(HEADERS).await.unwrap().stream != 399 {}
        abusers.push(abuser);
    }

    // A newcomer is served at once. The rest of its crowd must wait until the heads have stalled.
    let mut crowd = Client::connect(relay.address(Wire::Http2), Wire::Http2, NEWCOMER).await;
    let mut payments = vec![(crowd.start(post("/", "x")).await, calls.next().await)];
    let mut ticks = tokio::time::interval(Duration::from_millis(20));
    let filling = async {
        while payments.len() < 70 {
            let mut started = crowd.start(post("/", "x")).await;
            tokio::select! {
                call = calls.next() => payments.push((started, call)),
                _ = &mut started => { ticks.tick().await; }
            }
        }
    };
    soon(filling).await;
    let stalled = relay.metric(r#"errors_total{route="/",cause="client_stalled"}"#).await.unwrap();
    assert!((40.0..100.0).contains(&stalled), "only as many as were needed: {stalled}");

    payments.push((waiting, oldest));
    for (answer, call) in payments {
        call.finish("paid").await;
        Reply::read(answer).await.is_ok("paid");
    }
}

#[tokio::test]
async fn idle_connections_give_way_in_the_network_that_has_most() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_connections: 200}").await;
    let mut light = Client::connect(relay.address(Wire::Http1), Wire::Http1, ELSEWHERE).await;
    light.ask(post("/", "x")).await.is_ok("x");
    let mut idle = Vec::new();
    for source in FIVE_NETWORKS.into_iter().cycle().take(250) {
        let mut client = Frames::on(open(relay.address(Wire::Http2), Wire::Http2, source).await);
        client.write(&http2(&get_frame(1, END_HEADERS | END_STREAM))).await;
        if client.next_body().await.is_some() {
            idle.push(client);
        }
    }
    assert!(is_served(&relay, NEWCOMER).await);

    let mut crowd = Vec::new();
    until(async || {
        let mut client = Client::connect(relay.address(Wire::Http1), Wire::Http1, NEWCOMER).await;
        if client.start(get("/health")).await.await.unwrap().is_ok() {
            crowd.push(client);
        }
        crowd.len() == 40
    })
    .await;
    let goaway = idle[0].next_of(GOAWAY).await.unwrap();
    assert_eq!(goaway.payload[4..8], [0; 4], "it names no error");
    light.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_crowds_own_idle_connections_give_way_at_its_addresss_limit() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_connections_per_client: 2}").await;
    let mut waiting = relay.client(Wire::Http1).await;
    let payment = waiting.start(post("/", "x")).await;
    let call = calls.next().await;
    let mut idle = relay.raw(Wire::Http1, "GET /health HTTP/1.1\r\nhost: a\r\n\r\n").await;
    read_head(&mut idle).await;

    until(async || {
        let mut third = relay.client(Wire::Http1).await;
        third.start(get("/health")).await.await.unwrap().is_ok()
    })
    .await;
    assert_eq!(read_until_closed(&mut idle).await, "ready\n");
    call.finish("paid").await;
    Reply::read(payment).await.is_ok("paid");
}

#[tokio::test]
async fn a_connection_is_not_idle_while_a_refused_body_is_on_its_way() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_connections_per_client: 1}").await;
    let head = raw_post("content-length: 4000\r\n").replacen('/', "/nowhere", 1);
    let mut phone = relay.raw(Wire::Http1, head).await;
    tokio::time::sleep(PAUSE).await;
    assert!(!is_served(&relay, 1).await);
    phone.write_all(&[b'x'; 4000]).await.unwrap();
    assert!(read_head(&mut phone).await.starts_with("HTTP/1.1 404"));
}

#[tokio::test]
async fn idle_connections_are_closed_before_anything_is_cut() {
    let scene = Scene::start(Wire::Http2Tls, "").await;
    let mut payments = Vec::new();
    for wire in Wire::CLIENTS {
        payments.push(scene.pay(wire, 1).await);
    }
    let mut light = scene.client(Wire::Http1, ELSEWHERE).await;
    light.ask(get("/health")).await.is_ok("ready\n");

    let mut idle = Vec::new();
    // At this pace, the oldest are idle long before memory is short.
    let mut ticks = tokio::time::interval(Duration::from_millis(4));
    while scene.relay.metric("client_connections").await.unwrap() as usize >= idle.len() {
        assert!(idle.len() < 4000, "memory never ran short");
        ticks.tick().await;
        let mut client = Frames::to_relay(&scene.relay).await;
        client.write(&get_frame(1, END_HEADERS | END_STREAM)).await;
        client.next_body().await.unwrap();
        idle.push(client);
    }
    idle[0].next_of(GOAWAY).await.unwrap();
    light.ask(get("/health")).await.is_ok("ready\n");
    assert_eq!(scene.cuts().await, 0.0);
    scene.end(payments).await;
}

/// The three places in which an answer can wait: the kernel, a shut window, and h2's own queue.
#[tokio::test]
async fn a_stalled_small_answer_gives_way_and_one_that_moves_does_not() {
    let answers = streams(1, 100, |id| post_frames("/", id, "60000"));
    let wide_open = [
        frame(SETTINGS, 0, 0, b"\0\x04\x10\0\0\0"),
        frame(WINDOW_UPDATE, 0, 0, b"\x10\0\0\0"),
        answers.clone(),
    ];
    let in_kernel = raw_post("content-length: 5\r\n") + "30000";
    let scenes = [
        (200, in_kernel.into_bytes()),
        (2, http2_without_window(&answers)),
        (2, http2(&wide_open.concat())),
    ];
    join_all(scenes.map(async |(connections, bytes)| {
        let scene = Scene::start(Wire::Http2Tls, "").await;
        let address = scene.relay.address(Wire::Http1);
        let mut slow = open_narrow(address, ABUSER).await;
        slow.write_all((raw_post("content-length: 5\r\n") + "60000").as_bytes()).await.unwrap();
        read_head(&mut slow).await;
        let mut unread = Vec::new();
        for _ in 0..connections {
            let mut stream = open_narrow(address, ABUSER).await;
            stream.write_all(&bytes).await.unwrap();
            unread.push(stream);
        }
        let refusals = r#"errors_total{route="/",cause="memory_short"}"#;
        until(async || scene.relay.metric(refusals).await.is_some()).await;

        let reading_slowly = async {
            for _ in 0..150 {
                tokio::time::sleep(Duration::from_millis(100)).await;
                slow.read_exact(&mut [0; 400]).await.unwrap();
            }
        };
        let mut payments = Vec::new();
        let mut crowd = scene.client(Wire::Http2, NEWCOMER).await;
        let paying = until(async || {
            payments.retain(|payment: &Started| !payment.is_finished());
            payments.push(crowd.start(post("/held", "7 pay")).await);
            scene.gateway.count("/held") >= 80
        });
        tokio::join!(reading_slowly, paying);
        scene.relay.logs("whose clients have stalled are being cut").await;
        assert!(scene.in_use().await <= scene.max_memory / 4 * 3);
        assert_eq!(scene.cuts().await, 0.0);
    }))
    .await;
}

#[tokio::test]
async fn a_request_that_would_find_no_descriptor_is_refused_before_delivery() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1Tls).await;
    let config = completed(&format!("routes: [{{{}}}]\nrate_limit: off", gateway.route()));
    let folder = Folder::new().with("relay.yaml", config);
    let mut command = folder.command("sh");
    command.args(["-c", "ulimit -n 200 && exec \"$0\" serve --config relay.yaml", BINARY]);
    let relay = Relay::spawn(folder, command).await;

    // They all come before the relay knows that each will need a connection of its own.
    let mut client = Frames::to_relay(&relay).await;
    client.write(&streams(1, 240, |id| post_frames("/", id, "x"))).await;
    let refusals = r#"errors_total{route="/",cause="descriptors_short"}"#;
    until(async || {
        gateway.count("POST") + relay.metric(refusals).await.unwrap_or(0.0) as usize == 240
    })
    .await;
    assert!(gateway.count("POST") > 50);
    let mut waiting = Vec::new();
    for _ in 0..gateway.count("POST") {
        waiting.push(calls.next().await);
    }

    let mut newcomer = Client::connect(relay.address(Wire::Http1), Wire::Http1, NEWCOMER).await;
    let payment = newcomer.start(post("/", "x")).await;
    calls.next().await.finish("paid").await;
    Reply::read(payment).await.is_ok("paid");
}

/// The first is slow, and shows nothing until a whole frame has come. The second has stalled.
#[tokio::test]
async fn a_heavy_client_gains_no_place_from_a_slow_upload_or_from_a_lighter_network() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_in_flight: 100}\nrate_limit: off").await;
    let connect = async |source| {
        let mut client = Frames::on(open(relay.address(Wire::Http2), Wire::Http2, source).await);
        client.write(&http2(&post_frame(1, &[]))).await;
        client
    };
    let mut slow = connect(ABUSER + 1).await;
    let mut stalled = connect(ELSEWHERE).await;
    relay.metric_reaches(r#"in_flight{route="/"}"#, 2).await;

    let mut heavy = connect(ABUSER).await;
    for (round, piece) in (0..).zip(frame(DATA, END_STREAM, 1, &[b'x'; 16_000]).chunks(1200)) {
        tokio::time::sleep(Duration::from_secs(1)).await;
        heavy.write(&streams(3 + 200 * round, 100, |id| post_frame(id, &[]))).await;
        slow.write(piece).await;
    }
    assert_eq!(slow.next_body().await.unwrap().1.len(), 16_000);
    stalled.write(&frame(DATA, END_STREAM, 1, b"x")).await;
    assert_eq!(stalled.next_body().await.unwrap().1, b"x");
}

#[tokio::test]
async fn a_gateway_that_hangs_for_many_networks_leaves_room_for_another_route() {
    let scene = Scene::start(Wire::Http2Tls, "trusted_proxies: [127.0.0.1]").await;
    let mut polls = Vec::new();
    let mut balancers = [scene.client(Wire::Http2, 1).await, scene.client(Wire::Http2, 1).await];
    for network in 0..400 {
        let poll = post("/held", "1").with("x-forwarded-for", &format!("2001:db8:{network}::1"));
        polls.push(balancers[network % 2].start(poll).await);
    }
    let refused = || polls.iter().filter(|poll| poll.is_finished()).count();
    until(async || scene.gateway.count("/held") + refused() == polls.len()).await;
    assert!(refused() > 0);
    scene.end(Vec::new()).await;
}

#[tokio::test]
async fn a_request_that_finds_no_place_keeps_no_reservation() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let route = gateway.route();
    let relay = Relay::start(&format!(
        "routes: [{{{route}, limits: {{max_in_flight: 1}}}}]
         limits: {{max_memory: 64MiB}}\nrate_limit: off"
    ))
    .await;
    let mut client = Frames::to_relay(&relay).await;
    client.write(&streams(1, 240, |id| post_frame(id, &[]))).await;
    relay.metric_reaches(r#"errors_total{route="/",cause="in_flight_limit"}"#, 239).await;
}
