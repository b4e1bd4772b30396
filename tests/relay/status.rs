//! `status`, and the warnings for a route whose unsealed answers are failures.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

const HTML: (&str, &str) = ("content-type", "text/html");
const PLAIN: (&str, &str) = ("content-type", "text/plain");
const CHALLENGE: (&str, &str) = ("www-authenticate", "Bearer");
const SECRET: &str = ", headers: {x-relay-secret: s}";
const API_KEY: &str = ", forward_request_headers: [api-key]";

/// An answer's status, its fields, and the length of its body.
type Answer = (u16, &'static [(&'static str, &'static str)], usize);

fn admin_address(process: &Relay) -> String {
    let log = process.log();
    let line = log.lines().find(|line| line.contains("admin listening")).unwrap();
    serde_json::from_str::<Value>(line).unwrap()["address"].as_str().unwrap().into()
}

async fn status(process: &Relay, flags: &str) -> Finished {
    process.folder.run(&format!("status --admin {} {flags}", admin_address(process))).await
}

/// What `status --json` says once the relay has counted so many requests.
async fn summary_after(relay: &Relay, requests: u64) -> Value {
    let mut summary = Value::Null;
    until(async || {
        let finished = status(relay, "--json").await;
        summary = serde_json::from_str(&finished.text).unwrap();
        assert_eq!(finished.code, i32::from(summary["ok"] == false));
        let routes = summary["routes"].as_array().unwrap();
        routes.iter().map(|route| route["requests"].as_u64().unwrap()).sum::<u64>() == requests
    })
    .await;
    summary
}

/// A gateway that answers `good` with a sealed message, and all else with `answer`.
async fn gateway_answering(answer: Answer) -> Gateway {
    Gateway::with_overrides(Wire::Http1, move |_, body| {
        let (status, fields, length) = answer;
        let mut response = respond(status, whole(vec![b'x'; length]));
        for (name, value) in fields {
            response = response.with(name, value);
        }
        (body != "good").then_some(response)
    })
    .await
}

async fn send(relay: &Relay, path: &str, body: &str, times: usize) {
    for _ in 0..times {
        relay.ask(post(path, body.to_owned())).await;
    }
}

#[tokio::test]
async fn unsealed_failures_are_warned_of_and_three_in_a_row_are_unhealthy() {
    let cases: [(Answer, &str, &str); 10] = [
        // Caddy's answer, and then Traefik's and nginx's.
        ((502, &[], 0), "", "gateway_unavailable"),
        ((502, &[], 11), API_KEY, "gateway_unavailable"),
        ((504, &[HTML], 160), "", "gateway_unavailable"),
        ((500, &[PLAIN], 40), "", "gateway_error"),
        ((404, &[HTML], 160), "", "gateway_not_found"),
        ((200, &[HTML], 160), "", "gateway_not_ohttp"),
        // Caddy's answer for a path that its site does not have.
        ((200, &[], 0), "", "gateway_not_ohttp"),
        ((302, &[], 160), "", "gateway_redirect"),
        ((401, &[PLAIN, CHALLENGE], 40), "", "gateway_refuses_relay"),
        ((403, &[PLAIN], 40), SECRET, "gateway_refuses_relay"),
    ];
    for (answer, keys, cause) in cases {
        println!("{answer:?}");
        let gateway = gateway_answering(answer).await;
        let relay = Relay::start(&format!("routes: [{{{}{keys}}}]", gateway.route())).await;
        send(&relay, "/", "x", 2).await;
        assert_eq!(summary_after(&relay, 2).await["ok"], true);
        send(&relay, "/", "x", 1).await;
        let summary = summary_after(&relay, 3).await;
        assert_eq!(summary["ok"], false);
        assert_eq!(summary["routes"][0]["failures"][0]["cause"], cause);
        status(&relay, "").await.expect(1, &["FAILING", &format!("3 {cause}"), "fix: "]);

        send(&relay, "/", "good", 1).await;
        assert_eq!(summary_after(&relay, 4).await["ok"], true);
        status(&relay, "").await.expect(0, &[cause, "Healthy."]);
        relay.logs_times("request finished", 4).await;
        let log = relay.log();
        let warnings: Vec<&str> = log.lines().filter(|line| line.contains(cause)).collect();
        assert!(matches!(warnings[..], [line] if line.contains("WARN") && line.contains("fix")));
    }
}

#[tokio::test]
async fn what_a_client_can_bring_about_is_never_unhealthy() {
    let cases: [(Answer, &str, Option<&str>); 11] = [
        ((400, &[("content-type", "application/problem+json")], 90), "", None),
        ((413, &[HTML], 160), "", None),
        ((415, &[], 0), "", None),
        ((422, &[], 13), "", None),
        // Azure's sealed errors, and its answer to a client's own wrong key.
        ((500, &[], 32), API_KEY, None),
        ((404, &[], 200), API_KEY, None),
        ((401, &[PLAIN, CHALLENGE], 40), API_KEY, None),
        ((503, &[("content-type", "Message/OHTTP-chunked-res")], 40), "", None),
        // Cloudflare's answer to a stale key.
        ((401, &[PLAIN], 13), SECRET, Some("gateway_refuses")),
        ((403, &[HTML], 160), "", Some("gateway_refuses")),
        ((429, &[PLAIN], 40), "", Some("gateway_rate_limited")),
    ];
    for (answer, keys, listed) in cases {
        println!("{answer:?}");
        let gateway = gateway_answering(answer).await;
        let relay = Relay::start(&format!("routes: [{{{}{keys}}}]", gateway.route())).await;
        send(&relay, "/", "junk", 4).await;
        send(&relay, "/", "", 4).await;
        let summary = summary_after(&relay, 8).await;
        assert_eq!(summary["ok"], true);
        assert_eq!(summary["routes"][0]["failures"][0]["cause"].as_str(), listed);
        let is_plainly_sealed = answer.0 == 503;
        assert_eq!(summary["warnings"] == json!([]), is_plainly_sealed);
        relay.logs_times("request finished", 8).await;
        assert_eq!(relay.log().contains("\"cause\":\"gateway_"), listed.is_some());
    }
}

#[tokio::test]
async fn a_gateway_that_hangs_until_its_clients_leave_gets_a_warning() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
    let relay = Relay::before(&gateway, "").await;
    let mut client = relay.client(Wire::Http2).await;
    let mut unanswered = Vec::new();
    for is_answered in [true, false, false, false] {
        let started = client.start(post("/", "x")).await;
        let call = calls.next().await;
        if is_answered {
            call.finish("sealed").await;
            Reply::read(started).await.is_ok("sealed");
        } else {
            unanswered.push(call);
        }
    }
    drop(client);
    summary_after(&relay, 4).await;
    status(&relay, "").await.expect(0, &["unknown", "Warning: /: the latest requests got no"]);
}

#[tokio::test]
async fn a_gateway_may_break_off_on_a_huge_or_unfinished_request_but_on_no_other() {
    for answer in [None, Some(502), Some(404), Some(302)] {
        let (gateway, mut calls) = Gateway::manual(Wire::Http2Tls).await;
        let relay = Relay::before(&gateway, "").await;
        let mut fail = async |request| {
            let mut client = relay.client(Wire::Http2).await;
            let started = client.start(request).await;
            let call = calls.next().await;
            match answer {
                Some(status) => call.answer.send(respond(status, whole(""))).unwrap(),
                None => drop(call),
            }
            assert_eq!(Reply::read(started).await.status, answer.unwrap_or(502));
        };
        for _ in 0..3 {
            fail(post("/", vec![0; 65 * 1024])).await;
            let (_unfinished, body) = feed("x");
            fail(post_chunked("/", body)).await;
        }
        assert_eq!(summary_after(&relay, 6).await["ok"], true);
        for _ in 0..3 {
            fail(post("/", "x")).await;
        }
        assert_eq!(summary_after(&relay, 9).await["ok"], false);
    }
}

#[tokio::test]
async fn asking_for_documents_that_a_gateway_lacks_or_for_a_broken_gateway_is_not_unhealthy() {
    let without_keys = gateway_answering((404, &[HTML], 160)).await;
    let (_held, port) = closed_port();
    let discovery = "discovery: {purposes: [cashu], allow_networks: [127.0.0.0/8]}";
    let documents = format!("documents: {{/signed: 'http://127.0.0.1:{port}/'}}");
    let routes = format!("routes: [{{{}, {documents}}}]", without_keys.route());
    let relay = Relay::start(&format!("{routes}\n{discovery}")).await;
    for _ in 0..3 {
        assert_eq!(relay.ask(get("/signed")).await.status, 502);
        assert_eq!(relay.ask(get("/")).await.status, 502);
        assert_eq!(relay.ask(post(&format!("/https://127.0.0.1:{port}/"), "x")).await.status, 502);
    }
    assert_eq!(summary_after(&relay, 9).await["ok"], true);
    status(&relay, "").await.expect(0, &["The document's server refused", "in `documents`"]);
}

#[tokio::test]
async fn a_mint_that_has_named_no_gateway_is_unhealthy_before_any_request() {
    let (_held, port) = closed_port();
    let relay = Relay::start(&format!("routes: [{{mint: 'http://127.0.0.1:{port}'}}]")).await;
    until(async || status(&relay, "").await.code == 1).await;
    status(&relay, "").await.expect(1, &["FAILING", "The mint refused the connection; "]);

    let _mint = crate::mints::mint(Options { port, ..Wire::Http1.into() }, None).await;
    until(async || status(&relay, "").await.code == 0).await;
}

#[tokio::test]
async fn one_screen_shows_every_route_across_a_reload_and_nothing_of_a_client() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let (_held, port) = closed_port();
    let mut routes = vec![format!("{{name: 'a, b={{c}} d', path: /up, {}}}", gateway.route())];
    for index in 0..20 {
        routes.push(format!("{{path: /{index}, gateway: 'http://127.0.0.1:{port}/x?key=hidden'}}"));
    }
    let config = format!("routes: [{}]", routes.join(", "));
    let relay = Relay::start(&config).await;
    status(&relay, "").await.expect(0, &["unused", "No route has had a request"]);

    relay.ask_from(77, post("/up?hidden", "x").with("cookie", "hidden")).await.is_ok("x");
    relay.ask_from(77, post("/hidden", "x")).await;
    send(&relay, "/19", "x", 3).await;
    relay.reload(&format!("{config}\nlimits: {{max_memory: 256MiB}}")).await;
    relay.metric_reaches("memory_budget_bytes", 256 << 20).await;
    let summary = summary_after(&relay, 4).await;
    assert_eq!(summary["routes"][0]["relayed"], 1);
    assert_eq!(summary["routes"][20]["5xx"], 3);
    assert_eq!(summary["problems"], json!(["/19: the latest requests all failed"]));

    let screen = status(&relay, "").await;
    let phrases = ["relay, up ", "a, b={c} d  ok", "days left", "of 256.0 MiB", "and 9 more"];
    screen.expect(1, &phrases).expect(1, &["FAILING", "that the server runs", "no route: 1"]);
    assert!(screen.text.lines().count() <= 30);
    for shown in [screen.text, summary.to_string(), relay.admin("/status").await.text()] {
        assert!(!shown.contains("hidden") && !shown.contains("127.0.0.77"), "{shown}");
    }
}

/// What a mock admin port serves: its metrics, and `/status` if it has that page.
type AdminPages = Arc<Mutex<(String, Option<String>)>>;

async fn mock_admin() -> (Gateway, AdminPages) {
    let pages = AdminPages::default();
    let served = pages.clone();
    let admin = Gateway::with_overrides(Wire::Http1, move |head, _| {
        Some(match (head.uri.path(), served.lock().clone()) {
            ("/readyz", _) => respond(200, whole("ready")),
            ("/metrics", (metrics, _)) => respond(200, whole(metrics)),
            ("/status", (_, Some(status))) => respond(200, whole(status)),
            _ => respond(404, whole("try /healthz, /readyz or /metrics")),
        })
    });
    (admin.await, pages)
}

fn metrics(lines: &[&str]) -> String {
    let lines = lines.iter().chain(&[r#"build_info{version="0.1.0"} 1"#]);
    lines.map(|line| format!("oblivious_relay_{line}\n")).collect()
}

#[tokio::test]
async fn a_relay_that_has_only_metrics_is_judged_by_its_totals() {
    let (admin, pages) = mock_admin().await;
    let command = format!("status --admin {}", admin.address);
    let failed = r#"requests_total{route="a",status="502",source="gateway"} 40"#;
    let worked = r#"requests_total{route="a",status="200",source="gateway"} 7"#;
    let discovered = r#"requests_total{route="discovered",status="502",source="relay"} 9"#;
    pages.lock().0 = metrics(&[failed]);
    Folder::new().run(&command).await.expect(1, &["FAILING", "40", "check --online"]);
    pages.lock().0 = metrics(&[failed, worked, discovered, "memory_held_bytes 0"]);
    let finished = Folder::new().run(&command).await;
    assert!(!finished.expect(0, &["47", "only totals"]).text.contains("Memory"));
}

#[tokio::test]
async fn a_certificate_warns_when_its_renewal_is_overdue_and_fails_when_it_is_not_valid() {
    let (admin, pages) = mock_admin().await;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let day = 86_400;
    for (end, code, phrase, warns) in [
        (now + 29 * day + 600, 0, "29 days left", false),
        (now + 9 * day + 600, 0, "9 days left", true),
        (now + 91 * day, 1, "not valid yet", false),
        (now - 1, 1, "has expired", false),
        (0, 1, "has no certificate", false),
    ] {
        let start = end.saturating_sub(90 * day);
        pages.lock().0 = metrics(&[
            &format!("certificate_expiry_timestamp_seconds{{certificate=\"acme r\"}} {end}"),
            &format!("certificate_not_before_timestamp_seconds{{certificate=\"acme r\"}} {start}"),
        ]);
        let finished = Folder::new().run(&format!("status --admin {}", admin.address)).await;
        assert_eq!(finished.expect(code, &[phrase]).text.contains("expires soon"), warns);
    }
}

#[tokio::test]
async fn no_text_or_number_from_the_port_steers_the_terminal_or_panics() {
    let (admin, pages) = mock_admin().await;
    let odd = format!("seen\u{1b}[2J\u{9b}\u{7}\r\u{202e}{}", "long".repeat(100_000));
    let most = u64::MAX;
    let failure = json!({"cause": odd, "detail": odd, "fix": odd, "seconds_ago": most});
    let route = json!({"name": odd, "failures_in_a_row": most, "failures": [failure, 7]});
    let page = json!({"uptime_seconds": most, "routes": [route, null]}).to_string();
    let requests = format!("requests_total{{route=\"{odd}\",status=\"502\"}} {most}");
    let relay = metrics(&[
        &format!("build_info{{version=\"{odd}\"}} 1"),
        &format!("certificate_expiry_timestamp_seconds{{certificate=\"{odd}\"}} {most}"),
        &format!("memory_held_bytes {most}"),
        &requests,
        &requests,
    ]);
    let opened = format!("gateway_opened_total{{result=\"{odd}\"}} 1");
    let gateway = metrics(&["gateway_in_flight 0", &opened]);
    for served in [(relay.clone(), None), (relay, Some(page.clone())), (gateway, Some(page))] {
        *pages.lock() = served;
        for flag in ["", "--json"] {
            let command = format!("status --admin {} {flag}", admin.address);
            let finished = Folder::new().run(&command).await;
            let text = &finished.expect(1, &["seen"]).text;
            assert!(text.chars().all(|letter| matches!(letter, ' '..='~' | '\n')), "{text:?}");
            assert!(text.len() < 8000 && !text.contains("\\u00"));
        }
    }
}

#[tokio::test]
async fn a_wrong_address_is_told_with_its_fix() {
    let relay = Relay::before(&Gateway::echo(Wire::Http1).await, "").await;
    let (_held, port) = closed_port();
    let public = relay.address(Wire::Http1);
    let run = async |flags: String| relay.folder.run(&format!("status --admin {flags}")).await;
    run(format!("127.0.0.1:{port}")).await.expect(1, &["refused", "admin: { address"]);
    run(format!("127.0.0.1:{port} --json")).await.expect(1, &["\"ok\":false", "refused"]);
    run(public.to_string()).await.expect(1, &["is not the admin port"]);
    for address in ["9458", "localhost", &format!("http://{public}")] {
        run(address.into()).await.expect(2, &["--admin", "like 127.0.0.1:9458"]);
    }
}

#[tokio::test]
async fn a_bad_config_on_disk_warns_and_a_shutdown_is_unhealthy() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "timeouts: {shutdown_delay: 1m}").await;
    relay.folder.write("relay.yaml", "routs: []");
    relay.metric_reaches("last_reload_successful", 0).await;
    status(&relay, "").await.expect(0, &["Warning: The config on disk is bad"]);
    relay.signal(Signal::TERM);
    relay.logs("shutting down").await;
    status(&relay, "").await.expect(1, &["The relay is shutting down"]);
}

#[cfg(feature = "ends")]
#[tokio::test]
async fn a_gateway_is_unhealthy_for_its_mint_or_its_disk_and_not_for_junk() {
    use crate::support::ends::*;
    let mint = Gateway::with_overrides(Wire::Http1, |head, body| {
        let status = str::from_utf8(body).unwrap().parse().unwrap_or(200);
        Some(respond(status, whole(if head.method == "GET" { INFO } else { "{}" })))
    });
    let mint = mint.await;
    let gateway = start_gateway(Folder::new(), &mint.origin(), "--admin 127.0.0.1:0").await;
    gateway.logs("the mint answers").await;
    let ask_thrice = async |status: &str| {
        for _ in 0..3 {
            let message = dated(inner("POST", "/v1/swap", status), 0);
            let (sealed, _) = seal(&keys(&gateway).await, &message);
            gateway.ask(post(WELL_KNOWN, sealed)).await;
        }
    };
    ask_thrice("500").await;
    send(&gateway, WELL_KNOWN, "junk", 4).await;
    let phrases = ["as a gateway, up", "3 answered", "4 not_opened", "Memory: ", "Healthy."];
    status(&gateway, "").await.expect(0, &phrases);

    ask_thrice("502").await;
    status(&gateway, "").await.expect(1, &["mint: 3 mint_unavailable", "--target"]);
    ask_thrice("200").await;
    status(&gateway, "--json").await.expect(0, &["\"role\":\"gateway\"", "\"answered\":9"]);

    let unwritable = start_gateway(Folder::new(), &mint.origin(), "--admin 127.0.0.1:0").await;
    let journal = unwritable.folder.0.path().join("keys/seen-dated");
    std::fs::remove_file(&journal).unwrap();
    std::fs::create_dir(&journal).unwrap();
    for _ in 0..3 {
        let (sealed, _) = seal(&keys(&unwritable).await, &dated(inner("POST", "/v1/swap", ""), 0));
        assert_eq!(unwritable.ask(post(WELL_KNOWN, sealed)).await.status, 503);
    }
    // The gateway's own tests of the disk may add to the journal's failures, but not to these.
    let phrases = ["unsealed: 3 journal_unwritable", "journal: the latest", "--state-dir"];
    status(&unwritable, "").await.expect(1, &phrases);
}

#[tokio::test]
async fn quiet_prints_only_problems_and_needs_no_environment() {
    let gateway = gateway_answering((502, &[], 0)).await;
    let relay = Relay::before(&gateway, "").await;
    let unattended = async |flags: &[&str]| {
        let mut command = relay.folder.command(BINARY);
        command.env_clear().env("SSL_CERT_FILE", "absent").env("ALL_PROXY", "http://127.0.0.1:1");
        command.args(["status", "--quiet", "--admin", &admin_address(&relay)]).args(flags);
        Finished::of(command).await
    };
    for flags in [&[][..], &["--json"]] {
        assert_eq!(unattended(flags).await.expect(0, &[]).text, "");
    }
    send(&relay, "/", "x", 3).await;
    summary_after(&relay, 3).await;
    let printed = unattended(&[]).await;
    printed.expect(1, &["NOT HEALTHY", "gateway_unavailable", "fix: "]);
    assert!(!printed.text.contains("REQUESTS"), "{}", printed.text);
    unattended(&["--json"]).await.expect(1, &["\"problems\""]);
}
