//! Limits shared through a real Redis.

use std::process::Stdio;

use futures_util::future::join_all;
use tokio::process::Child;

use crate::support::*;

const SECRET: &str = "the-same-secret-on-every-replica";

struct Redis {
    folder: Folder,
    port: u16,
    uses_tls: bool,
    child: Child,
}

impl Redis {
    async fn start(port: u16, uses_tls: bool) -> Self {
        Self::start_with(port, uses_tls, "").await
    }

    async fn start_with(port: u16, uses_tls: bool, more: &str) -> Self {
        Self::start_in(Folder::new(), port, uses_tls, more).await
    }

    async fn start_in(folder: Folder, port: u16, uses_tls: bool, more: &str) -> Self {
        let listen = match uses_tls {
            true => format!(
                "--port 0 --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no"
            ),
            false => format!("--port {port}"),
        };
        let mut command = folder.command("redis-server");
        command.args(listen.split(' ')).args(more.split_whitespace()).args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--requirepass",
            "password",
            "--unixsocket",
            "redis.sock",
        ]);
        let redis =
            Self { child: command.stdout(Stdio::null()).spawn().unwrap(), folder, port, uses_tls };
        until(async || {
            tokio::net::UnixStream::connect(redis.folder.0.path().join("redis.sock")).await.is_ok()
        })
        .await;
        redis
    }

    async fn send(&self, commands: &str) -> tokio::net::UnixStream {
        let mut stream =
            tokio::net::UnixStream::connect(self.folder.0.path().join("redis.sock")).await.unwrap();
        stream.write_all(format!("AUTH password\r\n{commands}\r\n").as_bytes()).await.unwrap();
        stream
    }

    async fn ask(&self, command: &str) -> String {
        read_until_closed(&mut self.send(&format!("{command}\r\nQUIT")).await).await
    }

    async fn relay(&self, gateway: &Gateway, limits: &str) -> Relay {
        let (scheme, ca) =
            if self.uses_tls { ("rediss", ", ca_file: ca.pem") } else { ("redis", "") };
        let redis = format!(
            "{{url: '{scheme}://127.0.0.1:{}', password_file: password, secret_file: secret{ca}}}",
            self.port
        );
        let config =
            format!("routes: [{{{}}}]\nrate_limit: {{{limits}, redis: {redis}}}", gateway.route());
        let relay = Folder::new()
            .with("password", "password\n")
            .with("secret", SECRET)
            .serve(&config)
            .await;
        relay.metric_reaches("redis_up", 1).await;
        relay
    }
}

/// How many of `tries` requests from one client are admitted, taking turns among `relays`.
async fn admitted(relays: &[Relay], source: u16, tries: usize) -> usize {
    let mut count = 0;
    for relay in relays.iter().cycle().take(tries) {
        let reply = relay.ask_from(source, post("/", "x")).await;
        assert!(
            reply.status == 200
                || reply.is_problem(429, "rate_limited").header("retry-after").len() == 4
        );
        count += usize::from(reply.status == 200);
    }
    count
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_relays_admit_one_shared_burst() {
    for uses_tls in [false, true] {
        let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
        let redis = Redis::start(port, uses_tls).await;
        let limits = "per_client: {rate: 1/h, burst: 5}, per_route: {rate: 1/h, burst: 12}";
        let relays = join_all((0..3).map(|_| redis.relay(&gateway, limits))).await;
        assert_eq!(
            [
                admitted(&relays, 1, 15).await,
                admitted(&relays, 2, 15).await,
                admitted(&relays, 3, 6).await
            ],
            [5, 5, 2]
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_request_makes_one_trip_however_many_limits_it_meets() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let redis = Redis::start(port, false).await;
    let limits = "per_client: {rate: 1/h, burst: 5}, per_route: {rate: 1/h, burst: 12}";
    let relays = [redis.relay(&gateway, limits).await];
    let mut monitor = redis.send("MONITOR").await;
    soon(monitor.read_exact(&mut [0; 10])).await.unwrap();
    assert_eq!(admitted(&relays, 1, 4).await, 4);
    redis.ask("SHUTDOWN").await;
    let seen = read_until_closed(&mut monitor).await;
    assert_eq!((seen.matches("EVALSHA").count(), seen.matches("\"SET\"").count()), (4, 12));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_sees_no_address_no_secret_and_no_flood() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let redis = Redis::start(port, false).await;
    let relays = [redis.relay(&gateway, "per_client: {rate: 1/h, burst: 3}").await];
    let mut monitor = redis.send("MONITOR").await;
    soon(monitor.read_exact(&mut [0; 10])).await.unwrap();
    assert_eq!(admitted(&relays, 77, 50).await, 3);
    let keys = redis.ask("KEYS *").await;
    let keys: Vec<&str> =
        keys.lines().filter(|line| line.starts_with("oblivious-relay:")).collect();
    assert_eq!(keys.len(), 1);
    let life = redis.ask(&format!("TTL {}", keys[0])).await;
    let seconds: u32 = life.lines().find_map(|line| line.strip_prefix(':')?.parse().ok()).unwrap();
    assert!((10_700..=10_800).contains(&seconds), "it expires when its three hours have refilled");
    redis.ask("SHUTDOWN").await;
    let seen = read_until_closed(&mut monitor).await;
    assert_eq!(seen.matches("EVALSHA").count(), 3);
    assert!(!seen.contains("127.0.0.77") && !seen.contains(SECRET));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn local_limits_apply_while_redis_is_hung_or_gone() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let mut redis = Redis::start(port, false).await;
    let relays =
        join_all((0..2).map(|_| redis.relay(&gateway, "per_client: {rate: 1/h, burst: 2}"))).await;
    let all_say = async |value| {
        drop(join_all(relays.iter().map(|relay| relay.metric_reaches("redis_up", value))).await)
    };

    redis.ask("SCRIPT FLUSH").await;
    assert_eq!(admitted(&relays, 1, 8).await, 2);

    send_signal(&redis.child, Signal::STOP);
    assert_eq!(admitted(&relays, 2, 8).await, 4);
    all_say(0).await;
    send_signal(&redis.child, Signal::CONT);
    all_say(1).await;
    assert_eq!(admitted(&relays, 3, 8).await, 2);

    redis.child.kill().await.unwrap();
    assert_eq!(admitted(&relays, 4, 8).await, 4);
    let _restarted = Redis::start(port, false).await;
    all_say(1).await;
    assert_eq!(admitted(&relays, 5, 8).await, 2);
    assert_eq!(
        relays[0].log().matches("Redis is slow or gone").count(),
        2,
        "one warning an outage"
    );
}

#[tokio::test]
async fn a_relay_starts_and_serves_without_its_redis() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let redis = format!("{{url: 'redis://:hunter2@127.0.0.1:{port}', secret_file: secret}}");
    let config = format!(
        "routes: [{{{}}}]\nrate_limit: {{per_client: 1/h, redis: {redis}}}",
        gateway.route()
    );
    let relays = [Folder::new().with("secret", SECRET).serve(&config).await];
    assert_eq!((admitted(&relays, 1, 4).await, relays[0].metric("redis_up").await), (2, Some(0.0)));
    assert!(
        relays[0].log().contains("Redis is slow or gone") && !relays[0].log().contains("hunter2")
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_closed_idle_connection_is_no_outage() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let redis = Redis::start(port, false).await;
    let relays =
        join_all((0..2).map(|_| redis.relay(&gateway, "per_client: {rate: 1/h, burst: 2}"))).await;
    assert!(redis.ask("CLIENT KILL TYPE normal").await.contains(":2"));
    assert_eq!(admitted(&relays, 1, 8).await, 2);
    assert_eq!(relays[0].metric("redis_failures_total").await, Some(0.0));
}

async fn check_online(gateway: &Gateway, url: &str) -> Finished {
    let redis = format!("{{url: '{url}', secret_file: secret}}");
    let config = format!("routes: [{{{}}}]\nrate_limit: {{redis: {redis}}}", gateway.route());
    Folder::new()
        .with("secret", SECRET)
        .with("relay.yaml", config)
        .run("check -c relay.yaml --online")
        .await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_is_refused_by_name_even_where_one_node_would_answer() {
    let (gateway, (_held, port), (_bus_held, bus)) =
        (Gateway::echo(Wire::Http1).await, closed_port(), closed_port());
    let redis =
        Redis::start_with(port, false, &format!("--cluster-enabled yes --cluster-port {bus}"))
            .await;
    redis.ask("CLUSTER ADDSLOTSRANGE 0 16383").await;
    until(async || redis.ask("CLUSTER INFO").await.contains("cluster_state:ok")).await;
    check_online(&gateway, &format!("redis://:password@127.0.0.1:{port}"))
        .await
        .expect(1, &["Redis Cluster"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_acl_in_the_manual_is_enough() {
    let (gateway, (_held, port)) = (Gateway::echo(Wire::Http1).await, closed_port());
    let redis = Redis::start(port, false).await;
    let manual = include_str!("../../docs/deployment.md");
    redis.ask(manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap()).await;
    check_online(&gateway, &format!("redis://relay:PASSWORD@127.0.0.1:{port}/1"))
        .await
        .expect(0, &["runs in time"]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_certificate_that_is_no_authority_vouches_only_for_its_own_name() {
    let gateway = Gateway::echo(Wire::Http1).await;
    for (name, is_up) in [("127.0.0.1", 1.0), ("other.test", 0.0)] {
        let listed = issuer_named(name, rcgen::IsCa::ExplicitNoCa, vec![]);
        let leaf = Leaf::signed_by(&listed);
        let (_held, port) = closed_port();
        let folder = Folder::new().with("cert.pem", leaf.certificate).with("key.pem", leaf.key);
        let _redis = Redis::start_in(folder, port, true, "").await;
        let config = format!(
            "routes: [{{{}}}]
             rate_limit: {{redis: {{url: 'rediss://:password@127.0.0.1:{port}', \
             secret_file: secret, ca_file: listed.pem}}}}",
            gateway.route()
        );
        let folder = Folder::new().with("secret", SECRET).with("listed.pem", listed.pem());
        assert_eq!(folder.serve(&config).await.metric("redis_up").await, Some(is_up), "{name}");
    }
}
