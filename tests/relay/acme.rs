//! Automatic HTTPS, against Pebble on loopback.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use serde_json::json;
use tokio::{net::TcpStream, process::Child};
use tokio_rustls::TlsConnector;

use crate::support::*;

struct Pebble {
    _folder: Folder,
    _processes: [Child; 2],
    directory: String,
    root: String,
}

impl Pebble {
    /// It validates every name at `relay_port` on 127.0.0.1.
    async fn start(relay_port: u16, validity_seconds: u32) -> Self {
        let held = [(); 4].map(|()| closed_port());
        let [acme, management, dns, dns_management] =
            [0, 1, 2, 3].map(|index| format!("127.0.0.1:{}", held[index].1));
        let config = json!({ "pebble": {
            "listenAddress": acme, "managementListenAddress": management, "certificate": "cert.pem", "privateKey": "key.pem",
            "tlsPort": relay_port, "httpPort": 1, "certificateValidityPeriod": validity_seconds,
        }});
        let folder = Folder::new().with("pebble.json", config.to_string());
        let mut resolver = folder.command("pebble-challtestsrv");
        resolver.args([
            "-dns01",
            &dns,
            "-management",
            &dns_management,
            "-defaultIPv4",
            "127.0.0.1",
        ]);
        resolver.args(["-defaultIPv6=", "-http01=", "-https01=", "-tlsalpn01="]);
        let mut authority = folder.command("pebble");
        authority
            .args(["-config", "pebble.json", "-dnsserver", &dns])
            .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]);
        let processes = [resolver, authority].map(|mut command| {
            command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        });
        for address in [&acme, &management, &dns_management] {
            until(async || TcpStream::connect(address).await.is_ok()).await;
        }
        let root = Client::connect(management.parse().unwrap(), Wire::Http1Tls, 1)
            .await
            .ask(get("/roots/0"))
            .await
            .text();
        Self {
            _folder: folder,
            _processes: processes,
            directory: format!("https://{acme}/dir"),
            root,
        }
    }
}

async fn start_relay(
    gateway: &Gateway,
    port: u16,
    directory: &str,
    cache: &std::path::Path,
) -> Relay {
    let folder = Folder::new();
    let mut command = folder.command(BINARY);
    let flags = format!(
        "serve --gateway {}/x --domain relay.test --listen 127.0.0.1:{port} --acme-directory {directory} \
         --acme-ca-file ca.pem --acme-contact ops@relay.example --log-format json",
        gateway.origin()
    );
    command.args(flags.split(' ')).env("XDG_STATE_HOME", cache);
    Relay::spawn(folder, command).await
}

/// Relays a request over verified TLS, and gives the certificate.
async fn served_certificate(port: u16, root: &str) -> Vec<u8> {
    let connector = TlsConnector::from(client_tls("h2", root, &rustls::version::TLS13));
    let tcp = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let stream = connector.connect("relay.test".try_into().unwrap(), tcp).await.unwrap();
    let certificate = stream.get_ref().1.peer_certificates().unwrap()[0].to_vec();
    Client::over(stream, Wire::Http2Tls).await.ask(post("/", "x")).await.is_ok("x");
    certificate
}

#[tokio::test]
#[ignore = "needs pebble and pebble-challtestsrv"]
async fn one_command_gets_a_certificate_and_restarts_from_the_cache_without_the_ca() {
    let (gateway, (_held, port), state) =
        (Gateway::echo(Wire::Http1).await, closed_port(), Folder::new());
    let pebble = Pebble::start(port, 90 * 86_400).await;
    let mut relay = start_relay(&gateway, port, &pebble.directory, state.0.path()).await;
    relay.logs("certificate issued").await;
    let issued = served_certificate(port, &pebble.root).await;

    let cache = state.0.path().join("oblivious-relay/acme");
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    let modes: Vec<u32> =
        fs::read_dir(&cache).unwrap().map(|entry| mode(&entry.unwrap().path())).collect();
    assert_eq!((mode(&cache), modes), (0o700, vec![0o600; 2]));

    relay.signal(Signal::TERM);
    relay.exit().await;
    let (directory, root) = (pebble.directory.clone(), pebble.root.clone());
    drop(pebble);
    let _restarted = start_relay(&gateway, port, &directory, state.0.path()).await;
    assert_eq!(served_certificate(port, &root).await, issued);
}

#[tokio::test]
#[ignore = "needs pebble and pebble-challtestsrv"]
async fn a_certificate_is_renewed_while_serving_and_kept_through_an_outage() {
    let (gateway, (_held, port), state) =
        (Gateway::echo(Wire::Http1).await, closed_port(), Folder::new());
    let pebble = Pebble::start(port, 18).await;
    let (relay, root) =
        (start_relay(&gateway, port, &pebble.directory, state.0.path()).await, pebble.root.clone());
    relay.logs("certificate issued").await;
    let first = served_certificate(port, &root).await;
    relay.logs_times("certificate issued", 2).await;
    let second = served_certificate(port, &root).await;
    assert_ne!(first, second);
    drop(pebble);
    relay.logs("the CA cannot be reached").await;
    assert_eq!(served_certificate(port, &root).await, second);
}

#[tokio::test]
#[ignore = "needs pebble and pebble-challtestsrv"]
async fn a_failed_validation_is_explained() {
    let (gateway, (_held, elsewhere), state) =
        (Gateway::echo(Wire::Http1).await, closed_port(), Folder::new());
    let pebble = Pebble::start(elsewhere, 86_400).await;
    let relay = start_relay(&gateway, 0, &pebble.directory, state.0.path()).await;
    relay.logs("check that the names lead to this listener").await;
    assert!(relay.log().contains("Failed to connect to 127.0.0.1"));
}

#[tokio::test]
async fn a_cache_that_cannot_be_written_stops_the_start() {
    let flags = "--domain relay.test --listen 127.0.0.1:0 --acme-directory https://127.0.0.1:1/dir --acme-cache-dir ca.pem/acme";
    Folder::new()
        .run(&format!("serve --gateway http://127.0.0.1:1/x {flags}"))
        .await
        .expect(1, &["cannot write the ACME cache", "cache_dir"]);
}
