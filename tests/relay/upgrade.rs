//! SIGUSR2 to `serve`.

use std::{cell::Cell, collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::{TcpStream, UnixDatagram, UnixStream};

use crate::{mints::ALLOW_LOOPBACK, support::*};

const PATIENT: &str = "timeouts: {drain: 1h, request_head: 1h, keep_alive: 1h, shutdown_delay: 1h}";
/// A successor that starts only when the test lets it.
const HELD: &str = r#"until [ -e go ]; do sleep 0.02; done; exec "$REAL" "$@""#;

fn config(gateway: &Gateway, rest: &str) -> String {
    format!("routes: [{{{}}}]\nrate_limit: {{per_client: off}}\n{rest}", gateway.route())
}

/// Pays without a pause and never retries. It keeps an HTTP/1 connection for as long as it may.
async fn pay_until(relay: &Relay, wire: Wire, paid: &Cell<usize>, is_over: &Cell<bool>) {
    let mut client = relay.client(wire).await;
    for number in 0.. {
        let payment = format!("{wire:?} {number}");
        let reply = client.ask(post("/", payment.clone())).await;
        reply.is_ok(&payment);
        paid.set(paid.get() + 1);
        if is_over.get() {
            return;
        }
        if wire.is_http2() || reply.header("connection") == "close" {
            client = relay.client(wire).await;
        }
    }
}

#[tokio::test]
async fn under_load_no_request_is_refused_cut_or_repeated_and_it_is_always_ready() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let gateway = Gateway::with_overrides(Wire::Http1, move |_, body| {
        record.lock().push(body.clone());
        None
    })
    .await;
    let relay = Relay::installed(&config(&gateway, PATIENT)).await;
    let (paid, is_over) = (Cell::new(0), Cell::new(false));
    let payers = join_all(Wire::CLIENTS.map(|wire| pay_until(&relay, wire, &paid, &is_over)));
    let probes = async {
        while !is_over.get() {
            relay.admin("/readyz").await.is_ok("ready\n");
            relay.ask(get("/health")).await.is_ok("ready\n");
        }
    };
    let upgrades = async {
        let mut current = relay.upgrade().await;
        for _ in 0..3 {
            let enough = paid.get() + 50;
            until(async || paid.get() >= enough).await;
            let next = relay.upgrade_of(current.pid).await;
            current.exit().await;
            current = next;
        }
        is_over.set(true);
        current
    };
    let (_, (), _last) = tokio::join!(payers, probes, upgrades);

    let seen = seen.lock();
    assert_eq!(seen.len(), paid.get());
    assert_eq!(HashSet::<_>::from_iter(seen.iter()).len(), paid.get());
}

#[tokio::test]
async fn the_old_process_serves_every_connection_that_it_has_and_then_exits() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    // Requests that come after the hand-over must not be short of time for their drain.
    let mut relay = Relay::installed(&config(&gateway, &PATIENT.replacen("1h", "1ms", 1))).await;
    let mut quiet = Vec::new();
    let mut paying = Vec::new();
    for wire in Wire::CLIENTS {
        let mut idle = relay.client(wire).await;
        idle.ask(get("/health")).await.is_ok("ready\n");
        quiet.extend([(wire, idle), (wire, relay.client(wire).await)]);
        let mut payer = relay.client(wire).await;
        paying.push((payer.start(post("/", "pay")).await, calls.next().await, payer));
    }
    let _successor = relay.upgrade().await;
    relay.logs_times("no longer accepting", 2).await;
    // Longer than a drain would leave an idle connection, or a new one.
    tokio::time::sleep(Duration::from_millis(2500)).await;

    for (wire, client) in &mut quiet {
        let reply = client.ask(get("/health")).await;
        reply.is_ok("ready\n");
        assert!(wire.is_http2() || reply.header("connection") == "close");
    }
    for (started, call, _payer) in paying {
        call.finish("paid").await;
        Reply::read(started).await.is_ok("paid");
    }
    assert!(relay.own_exit().await.success());
    relay.ask(get("/health")).await.is_ok("ready\n");
}

#[tokio::test]
async fn a_payment_has_as_long_as_its_route_allows_however_short_the_drain() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let route = gateway.route();
    let mut relay = Relay::installed(&format!(
        "routes: [{{{route}}}, {{path: /hasty, {route}, timeouts: {{response_head: 6s}}}}]
         timeouts: {{drain: 1ms, request_head: 1s, keep_alive: 1s}}"
    ))
    .await;
    let mut payer = relay.client(Wire::Http1).await;
    let payment = payer.start(post("/", "pay")).await;
    let call = calls.next().await;
    let mut other = relay.client(Wire::Http1).await;
    let hasty = other.start(post("/hasty", "x")).await;
    let _unanswered = calls.next().await;
    let _successor = relay.upgrade().await;

    Reply::read(hasty).await.is_problem(504, "response_timeout");
    call.finish("paid").await;
    Reply::read(payment).await.is_ok("paid");
    assert!(relay.own_exit().await.success());
}

/// That is how systemd stops the processes of a service that are not its main one.
#[tokio::test]
async fn two_signals_to_the_old_process_close_what_is_idle_and_cut_no_payment() {
    let (gateway, mut calls) = Gateway::manual(Wire::Http1).await;
    let mut relay = Relay::installed(&config(&gateway, PATIENT)).await;
    let mut silent = relay.raw(Wire::Http1, "").await;
    let mut payer = relay.client(Wire::Http1).await;
    let started = payer.start(post("/", "pay")).await;
    let call = calls.next().await;
    let _successor = relay.upgrade().await;
    relay.signal(Signal::TERM);
    relay.logs("shutting down").await;
    relay.signal(Signal::TERM);
    read_until_closed(&mut silent).await;
    relay.admin("/readyz").await.is_ok("ready\n");
    call.finish("paid").await;
    Reply::read(started).await.is_ok("paid");
    assert!(relay.own_exit().await.success());
}

#[tokio::test]
async fn a_successor_that_cannot_start_leaves_the_old_process_serving() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let good = config(&gateway, "");
    let relay = Relay::installed(&good).await;
    let taken = RawServer::new().await;

    relay.folder.install("missing");
    assert!(relay.failed_upgrade().await.contains("installed: No such file"));
    relay.folder.install("ca.pem");
    assert!(relay.failed_upgrade().await.contains("installed: Permission denied"));
    for script in ["exit 0", "kill -KILL $$", "echo nonsense >&0; exec sleep 60"] {
        relay.folder.install_script(script).await;
        assert!(relay.failed_upgrade().await.contains("ended before it was ready"), "{script}");
    }
    relay.folder.install(BINARY);
    let busy = config(&gateway, &format!("listen: [{{address: '{}'}}]", taken.address));
    for (bad, error) in [("misspelt: 1", "error: relay.yaml"), (&busy, "restart that instead")] {
        relay.folder.write("relay.yaml", completed(bad));
        relay.failed_upgrade().await;
        relay.logs(error).await;
    }
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.admin("/readyz").await.is_ok("ready\n");

    relay.folder.write("relay.yaml", completed(&good));
    let _successor = relay.upgrade().await;
    relay.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_successor_that_hangs_is_killed_and_meanwhile_no_other_is_started() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::installed(&config(&gateway, "")).await;
    relay.folder.install_script("exec sleep 60").await;
    let hung = relay.begin_upgrade_of(relay.pid() as i32).await;
    relay.signal(Signal::USR2);
    relay.logs("already under way").await;
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.logs("was not ready in 20s").await;
    hung.exit().await;
    relay.ask(post("/", "x")).await.is_ok("x");
    assert_eq!(relay.events("starting a successor").len(), 1);
}

#[tokio::test]
async fn a_stop_or_a_crash_during_a_hand_over_leaves_no_process_behind() {
    let gateway = Gateway::echo(Wire::Http1).await;
    for signal in [Signal::TERM, Signal::KILL] {
        let mut relay = Relay::installed(&config(&gateway, "")).await;
        relay.folder.install_script(HELD).await;
        let successor = relay.begin_upgrade_of(relay.pid() as i32).await;
        relay.signal(signal);
        relay.own_exit().await;
        relay.folder.write("go", "");
        successor.exit().await;
        assert_eq!(relay.events("ready").len(), 1);
    }
}

/// A relay before a mint whose info is held back from each successor, and the mint's gateway.
async fn before_a_slow_mint() -> (Relay, Gateway, Calls, Gateway) {
    let gateway = Gateway::echo(Wire::Http1Tls).await;
    let (mint, mut calls) = Gateway::manual(Wire::Http1).await;
    let config = format!("routes: [{{mint: '{}'}}]\n{ALLOW_LOOPBACK}", mint.origin());
    let relay = Relay::installed(&config).await;
    name_gateway(calls.next().await, &gateway);
    relay.logs("gateway confirmed").await;
    (relay, mint, calls, gateway)
}

fn name_gateway(call: Call, gateway: &Gateway) {
    let info = json!({ "nuts": { "26": { "supported": true, "gateway_url": gateway.origin() } } });
    call.answer.send(respond(200, whole(info.to_string()))).unwrap();
}

#[tokio::test]
async fn a_successor_that_is_told_to_stop_does_not_take_over() {
    let (relay, _mint, mut calls, gateway) = before_a_slow_mint().await;
    let successor = relay.begin_upgrade_of(relay.pid() as i32).await;
    let asked_for_info = calls.next().await;
    successor.signal(Signal::TERM);
    name_gateway(asked_for_info, &gateway);
    successor.exit().await;
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.logs("the upgrade failed").await;
}

#[tokio::test]
async fn the_old_process_serves_until_a_slow_mint_has_named_its_gateway() {
    let (relay, _mint, mut calls, gateway) = before_a_slow_mint().await;
    let slow_answer = async {
        let asked_for_info = calls.next().await;
        // Longer than an ordinary start would wait.
        tokio::time::sleep(Duration::from_secs(2)).await;
        relay.ask(post(&gateway.wallet_url(), "x")).await.is_ok("x");
        name_gateway(asked_for_info, &gateway);
    };
    let (_successor, ()) = tokio::join!(relay.upgrade(), slow_answer);
    relay.ask(post(&gateway.wallet_url(), "x")).await.is_ok("x");
}

#[tokio::test]
async fn the_successor_keeps_adds_and_drops_listeners_as_its_config_says() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let listening = |addresses: [&str; 3]| {
        let listeners = addresses.map(|address| format!("{{address: '{address}'}}")).join(", ");
        config(&gateway, &format!("listen: [{listeners}]"))
    };
    let (_held, port) = closed_port();
    let dropped = format!("127.0.0.1:{port}");
    let mut relay = Relay::installed(&listening([&dropped, "unix:kept", "unix:dropped"])).await;
    let next = listening(["127.0.0.1:0", "unix:kept", "unix:added"]);
    relay.folder.write("relay.yaml", completed(&next));
    let successor = relay.upgrade().await;
    assert!(relay.own_exit().await.success());

    let folder = relay.folder.0.path();
    for name in ["kept", "added"] {
        let stream = UnixStream::connect(folder.join(name)).await.unwrap();
        Client::over(stream, Wire::Http1).await.ask(post("/", "x")).await.is_ok("x");
    }
    assert!(!folder.join("dropped").exists());
    assert!(TcpStream::connect(&dropped).await.is_err());
    // The new listener on port 0 did not get the admin's port.
    relay.admin("/healthz").await.is_ok("alive\n");

    successor.signal(Signal::TERM);
    successor.exit().await;
    assert!(!folder.join("kept").exists());
}

#[tokio::test]
async fn the_binary_is_found_again_however_it_was_started() {
    let gateway = Gateway::echo(Wire::Http1).await;
    for (name, found) in
        [("installed", "/installed"), ("./installed", "/installed"), ("sh", "/oblivious-relay")]
    {
        let folder = Folder::new().with("relay.yaml", completed(&config(&gateway, "")));
        let mut command = folder.installed_command();
        command.arg0(name).args(["serve", "--config", "relay.yaml"]);
        command.env("PATH", format!("/bin:{}", folder.0.path().display()));
        let relay = Relay::spawn(folder, command).await;
        let _successor = relay.upgrade().await;
        let started = &relay.events("starting a successor")[0]["binary"];
        assert!(started.as_str().unwrap().ends_with(found), "{name}: {started}");
    }
}

#[tokio::test]
async fn a_hand_over_to_the_same_binary_gets_a_warning() {
    let gateway = Gateway::echo(Wire::Http1).await;
    for is_replaced in [false, true] {
        let relay = Relay::installed(&config(&gateway, "")).await;
        if is_replaced {
            relay.folder.install_script(r#"exec "$REAL" "$@""#).await;
        }
        let _successor = relay.upgrade().await;
        assert_eq!(relay.log().contains("the binary that already runs"), !is_replaced);
    }
}

#[tokio::test]
async fn a_binary_that_was_replaced_as_it_started_is_found_again() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let folder = Folder::new().with("relay.yaml", completed(&config(&gateway, "")));
    let script = r#"cp "$0" copy; exec 3<copy; rm copy; ln -s "$0" copy
        exec /proc/self/fd/3 serve --config relay.yaml"#;
    let mut command = folder.command("sh");
    command.args(["-ec", script, BINARY]).process_group(0);
    let relay = Relay::spawn(folder, command).await;
    let _successor = relay.upgrade().await;
    let started = &relay.events("starting a successor")[0]["binary"];
    assert!(started.as_str().unwrap().ends_with("/copy"), "{started}");
}

#[tokio::test]
async fn a_unix_socket_whose_file_is_gone_is_bound_again() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::installed(&config(&gateway, "listen: [{address: 'unix:socket'}]")).await;
    let path = relay.folder.0.path().join("socket");
    std::fs::remove_file(&path).unwrap();
    let _successor = relay.upgrade().await;
    let stream = UnixStream::connect(path).await.unwrap();
    Client::over(stream, Wire::Http1).await.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn systemd_is_told_of_a_failure_and_of_the_new_main_process() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let folder = Folder::new().with("relay.yaml", completed(&config(&gateway, "")));
    let path = folder.0.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    let mut command = folder.installed_command();
    command.args(["serve", "--config", "relay.yaml"]).env("NOTIFY_SOCKET", path);
    let mut relay = Relay::spawn(folder, command).await;
    relay.folder.install("missing");
    relay.failed_upgrade().await;
    relay.folder.install(BINARY);
    let successor = relay.upgrade().await;
    relay.own_exit().await;

    let main = format!("MAINPID={}\nREADY=1\nSTATUS=\n", successor.pid);
    let mut message = [0; 512];
    for expected in ["READY=1", "STATUS=Upgrade 1 failed", &main] {
        soon(systemd.recv(&mut message)).await.unwrap();
        assert!(message.starts_with(expected.as_bytes()), "{expected}");
    }
    assert!(systemd.try_recv(&mut message).is_err(), "the service is not stopping");
}

#[tokio::test]
#[ignore = "needs the right to make a PID namespace"]
async fn process_1_of_a_container_does_not_hand_over() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let folder = Folder::new().with("relay.yaml", completed(&config(&gateway, "")));
    let mut command = folder.command("unshare");
    command.args(["--pid", "--kill-child", BINARY, "serve", "--config", "relay.yaml"]);
    let relay = Relay::spawn(folder, command).await;
    let children = format!("/proc/{0}/task/{0}/children", relay.pid());
    let pid = std::fs::read_to_string(children).unwrap().trim().parse().unwrap();
    let pid = rustix::process::Pid::from_raw(pid).unwrap();
    rustix::process::kill_process(pid, Signal::USR2).unwrap();
    relay.logs("replace the container instead").await;
    relay.ask(post("/", "x")).await.is_ok("x");
}
