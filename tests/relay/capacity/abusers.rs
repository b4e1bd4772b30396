//! What one address can do to memory, and that others come to no harm by it.

use super::*;

#[tokio::test]
async fn what_cannot_be_reserved_is_cut_and_what_was_delivered_is_not() {
    let filler = "a".repeat(60_000);
    let refused = |id| typed_post_frame(id, "text/plain", &[]);
    let long_head =
        [inflating_head(1, 0), frame(CONTINUATION, 0, 1, &[0x80 | 62; 16_000]).repeat(3)];
    let floods: [(&str, usize, Vec<u8>); 3] = [
        ("heads", 800, format!("POST / HTTP/1.1\r\nx: {filler}").into()),
        ("HTTP/2 heads", 800, http2(&long_head.concat())),
        ("refused streams", 100, http2_without_window(&streams(1, 250, refused))),
    ];
    for (what, count, bytes) in floods {
        println!("unfinished {what}");
        let scene = Scene::start(Wire::Http2Tls, "").await;
        // They share the abuser's address, as wallets behind one router would.
        let payments =
            vec![scene.pay(Wire::Http1, ABUSER).await, scene.pay(Wire::Http2, ABUSER).await];
        let mut slow_reader = open(scene.relay.address(Wire::Http2), Wire::Http2, ABUSER).await;
        let small = [post_frames("/", 1, "65536"), post_frames("/", 3, "65536 undeclared")];
        slow_reader.write_all(&http2_without_window(&small.concat())).await.unwrap();
        let mut slow_reader = Frames::on(slow_reader);
        slow_reader.next_of(HEADERS).await.unwrap();
        slow_reader.next_of(HEADERS).await.unwrap();

        let _held = scene.abuse(count, &bytes).await;
        until(async || scene.cuts().await > 0.0).await;
        scene.relay.logs("limits.max_memory").await;
        scene.end(payments).await;

        slow_reader.write(&frame(WINDOW_UPDATE, 0, 0, b"\0\x10\0\0")).await;
        for stream in [1, 3] {
            slow_reader.write(&frame(WINDOW_UPDATE, 0, stream, b"\0\x10\0\0")).await;
            assert_eq!(slow_reader.next_body().await.unwrap().1.len(), SMALL_ANSWER);
        }
    }
}

#[tokio::test]
async fn unread_small_answers_stay_within_the_limit_and_cut_no_download() {
    const DOWNLOAD: usize = 2_000_000;
    for gateway_wire in [Wire::Http1Tls, Wire::Http2Tls] {
        let scene = Scene::start(gateway_wire, "").await;
        let address = scene.relay.address(Wire::Http2Tls);
        let mut unread = Vec::new();
        for body in ["65536", "65536 undeclared"].into_iter().cycle().take(250) {
            let mut client = Frames::on(open(address, Wire::Http2Tls, ABUSER).await);
            client.write(&http2_without_window(&post_frames("/held", 1, body))).await;
            unread.push(client);
        }
        let refusals = r#"errors_total{route="/held",cause="memory_short"}"#;
        until(async || {
            let refused = scene.relay.metric(refusals).await.unwrap_or(0.0);
            scene.gateway.count("/held") + refused as usize == unread.len()
        })
        .await;
        scene.release.send_replace(true);
        for client in &mut unread {
            client.next_of(HEADERS).await.unwrap();
        }

        let downloads = (10..40).map(async |network| {
            let mut client = scene.client(Wire::Http1, network * 256 + 1).await;
            let answer = client.start(post("/", DOWNLOAD.to_string())).await;
            let mut body = answer.await.unwrap().unwrap().into_body();
            let mut length = 0;
            while let Some(piece) = next_piece(&mut body).await.unwrap() {
                length += piece.len();
                tokio::time::sleep(Duration::from_micros(piece.len() as u64)).await;
            }
            assert_eq!(length, DOWNLOAD);
        });
        join_all(downloads).await;
        assert!(scene.in_use().await <= scene.max_memory);
        scene.end(Vec::new()).await;
    }
}

#[tokio::test]
async fn large_answers_are_cut_first_in_the_network_that_holds_most_and_look_cut() {
    for (wire, gateway_wire, body) in [
        (Wire::Http1, Wire::Http1Tls, "2000000 undeclared"),
        (Wire::Http2, Wire::Http1, "2000000"),
        (Wire::Http2, Wire::Http2Tls, "2000000 undeclared"),
    ] {
        println!("{body}, over {wire:?} and {gateway_wire:?}");
        let scene = Scene::start(gateway_wire, "").await;
        let mut unread = Vec::new();
        for _ in 0..200 {
            let mut client = scene.client(wire, ELSEWHERE).await;
            unread.push((client.start(post("/held", body)).await, client));
        }
        let refused = || unread.iter().filter(|(answer, _)| answer.is_finished()).count();
        until(async || scene.gateway.count("/held") + refused() == unread.len()).await;
        scene.release.send_replace(true);
        until(async || unread.iter().all(|(answer, _)| answer.is_finished())).await;
        // Slowed answers may fit. These heads take the rest, and no network has many of them.
        let mut heads = Vec::new();
        while scene.cuts().await == 0.0 {
            heads.push(scene.unfinished_head(heads.len()).await);
        }

        let readings = unread.into_iter().map(async |(answer, _client)| {
            // The reset that cuts an answer can overtake its status.
            let Ok(answer) = answer.await.unwrap() else { return true };
            let status = answer.status();
            let Ok(body) = soon(answer.collect()).await else { return true };
            assert!(status == 503 || body.to_bytes().len() == 2_000_000);
            false
        });
        let were_cut = join_all(readings).await;
        assert!(were_cut.contains(&true));
        scene.end(Vec::new()).await;
    }
}

#[tokio::test]
async fn connections_that_cannot_be_closed_cannot_grow_past_the_limit() {
    let poll = http2(&post_frames("/held", 1, "7 pay"));
    let bursts = streams(3, 249, |id| get_frame(id, END_HEADERS | END_STREAM));
    let inflating = streams(3, 3, |id| inflating_head(id, END_HEADERS | END_STREAM));
    let endless = |id| {
        [inflating_head(id, 0), frame(CONTINUATION, 0, id, &[0x80 | 62; 16_000]).repeat(9)].concat()
    };
    let http1_poll = raw_post("content-length: 5\r\n").replacen('/', "/held", 1) + "7 pay";
    for (poll, growth) in [
        (&poll[..], [bursts, endless(999)].concat()),
        (&poll[..], [inflating, endless(99)].concat()),
        (&poll[..], streams(3, 249, |id| typed_post_frame(id, "text/plain", &[]))),
        (http1_poll.as_bytes(), vec![b'x'; 150_000]),
    ] {
        let scene = Scene::start(Wire::Http2Tls, "").await;
        let mut clients = scene.abuse(120, poll).await;
        until(async || scene.gateway.count("/held") == 120).await;
        let payment = scene.pay(Wire::Http2, ELSEWHERE).await;
        for client in &mut clients {
            soon(client.write_all(&growth)).await.unwrap();
            scene.relay.ask_from(NEWCOMER, get("/health")).await.is_ok("ready\n");
        }
        assert!(scene.in_use().await <= scene.max_memory);
        scene.end(vec![payment]).await;
        for client in &mut clients {
            let mut received = Vec::new();
            while !contains(&received, "aaaaaaa") {
                assert_ne!(soon(client.read_buf(&mut received)).await.unwrap(), 0);
            }
        }
    }
}

/// Such a connection may hold the end of an answer, so it cannot be cut, and it has no request.
#[tokio::test]
async fn closing_connections_that_are_not_read_stay_within_the_limit() {
    for networks in [1, 200] {
        let scene = Scene::start(Wire::Http1, "").await;
        let payments = vec![scene.pay(Wire::Http1, 1).await];
        let check = "GET /health HTTP/1.1\r\nhost: relay.test\r\n";
        let requests = raw_post("content-length: 1\r\n")
            + "1"
            + &format!("{check}\r\n").repeat(60)
            + &format!("{check}connection: close\r\n\r\n");

        let mut closing = Vec::new();
        let mut refused_in_a_row = 0;
        while refused_in_a_row < 20 {
            assert!(closing.len() < 4000, "memory never ran short");
            let source = (10 + closing.len() as u16 % networks) * 256 + 1;
            let mut stream = open_narrow(scene.relay.address(Wire::Http1), source).await;
            stream.write_all(requests.as_bytes()).await.unwrap();
            let mut status_line = [0; 12];
            let _ = soon(stream.peek(&mut status_line)).await;
            refused_in_a_row =
                if &status_line == b"HTTP/1.1 200" { 0 } else { refused_in_a_row + 1 };
            let held = scene.relay.metric("memory_held_bytes").await.unwrap() as usize;
            assert!(held <= scene.max_memory, "{held} after {} connections", closing.len());
            let _ = soon(stream.write_all(&[b'x'; 60_000])).await;
            closing.push(stream);
        }
        if networks == 1 {
            scene.end(payments).await;
        }
    }
}

#[tokio::test]
async fn small_answers_that_wait_in_the_kernel_count_towards_their_clients_share() {
    let scene = Scene::start(Wire::Http1, "").await;
    let request = raw_post("content-length: 5\r\n") + "32000";
    let mut unread = Vec::new();
    let mut is_refused = false;
    while !is_refused {
        let mut stream = open_narrow(scene.relay.address(Wire::Http1), ABUSER).await;
        stream.write_all(request.as_bytes()).await.unwrap();
        is_refused = read_head(&mut stream).await.starts_with("HTTP/1.1 503");
        unread.push(stream);
    }
    let held = scene.relay.metric("memory_held_bytes").await.unwrap() as usize;
    assert!(held < scene.max_memory / 4 * 3, "it is refused before memory is full: {held}");
    scene.end(Vec::new()).await;
    for mut stream in unread.into_iter().rev().skip(1) {
        soon(stream.read_exact(&mut [0; 32_000])).await.unwrap();
    }
}
