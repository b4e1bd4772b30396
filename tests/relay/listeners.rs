//! Kinds of listener, and of certificate.

use std::os::unix::fs::PermissionsExt;

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::KeyPair;
use rustls::version::{TLS12, TLS13};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use crate::support::*;

/// The key inside a PKCS#8 wrapper, in the older PEM form that `label` names.
fn traditional_pem(key: &KeyPair, label: &str) -> String {
    let (_, wrapper) = x509_parser::der_parser::parse_der(key.serialized_der()).unwrap();
    let inner = wrapper.as_sequence().unwrap()[2].as_slice().unwrap();
    format!(
        "-----BEGIN {label} PRIVATE KEY-----\r\n{}\r\n-----END {label} PRIVATE KEY-----\r\n",
        BASE64_STANDARD.encode(inner)
    )
}

#[tokio::test]
async fn rsa_and_ecdsa_keys_in_each_form_serve_tls_12_and_13_without_resumption() {
    let gateway = Gateway::echo(Wire::Http1).await;
    for (algorithm, label) in
        [(&rcgen::PKCS_RSA_SHA256, "RSA"), (&rcgen::PKCS_ECDSA_P256_SHA256, "EC")]
    {
        let key = KeyPair::generate_for(algorithm).unwrap();
        let traditional = traditional_pem(&key, label);
        let leaf = Leaf::with(key, 2100);
        for key in [&leaf.key, &traditional] {
            let folder = Folder::new()
                .with("cert.pem", format!("\u{feff}{}", leaf.certificate))
                .with("key.pem", key);
            let relay = folder.serve(&format!("routes: [{{{}}}]", gateway.route())).await;
            for version in [&TLS12, &TLS13] {
                let connector = TlsConnector::from(client_tls("h2", &CA.pem(), version));
                for _again in 0..2 {
                    let tcp = TcpStream::connect(relay.address(Wire::Http2Tls)).await.unwrap();
                    let stream =
                        connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap();
                    assert_eq!(
                        stream.get_ref().1.handshake_kind(),
                        Some(rustls::HandshakeKind::Full)
                    );
                    Client::over(stream, Wire::Http2Tls).await.ask(post("/", "x")).await.is_ok("x");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_bad_certificate_is_named_as_such() {
    let config = completed("routes: [{gateway: 'https://gateway.example/x'}]");
    let expired = Leaf::with(KeyPair::generate().unwrap(), 2020);
    Folder::new()
        .with("key.pem", Leaf::new().key)
        .check(&config)
        .await
        .expect(2, &["listen[1].tls.cert_file", "does not match the key"]);
    Folder::new()
        .with("cert.pem", expired.certificate)
        .with("key.pem", expired.key)
        .check(&config)
        .await
        .expect(2, &["expired at 2020-01-01"]);
    Folder::new()
        .with("key.pem", CA.pem())
        .check(&config)
        .await
        .expect(2, &["key.pem holds no readable private key"]);
}

#[tokio::test]
async fn a_dual_stack_listener_tells_ipv4_clients_apart() {
    let gateway = Gateway::echo(Wire::Http1).await;
    // The mapped loopback address takes IPv4 only if the socket is dual stack.
    let config =
        "listen: ['[::ffff:127.0.0.1]:0']\nrate_limit: {per_client: {rate: 1/h, burst: 1}}";
    let relay = Relay::before(&gateway, config).await;
    let address = ([127, 0, 0, 1], relay.address(Wire::Http1).port()).into();
    for (source, status) in [(1, 200), (2, 200), (1, 429)] {
        assert_eq!(
            Client::connect(address, Wire::Http1, source).await.ask(post("/", "x")).await.status,
            status
        );
    }
}

#[tokio::test]
async fn a_unix_socket_replaces_a_stale_one_and_is_removed_at_exit() {
    let (gateway, folder) = (Gateway::echo(Wire::Http1).await, Folder::new());
    let path = folder.0.path().join("relay.sock");
    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
    until(async || UnixStream::connect(&path).await.is_err()).await;
    let mut relay = folder
        .serve(&format!(
            "listen: [{{address: 'unix:relay.sock', mode: '0660'}}]\nroutes: [{{{}}}]",
            gateway.route()
        ))
        .await;
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    Client::over(UnixStream::connect(&path).await.unwrap(), Wire::Http1)
        .await
        .ask(post("/", "x"))
        .await
        .is_ok("x");

    let mut old_proxy = UnixStream::connect(&path).await.unwrap();
    old_proxy
        .write_all((raw_post("content-length: 1\r\n").replace("1.1", "1.0") + "x").as_bytes())
        .await
        .unwrap();
    assert!(read_until_closed(&mut old_proxy).await.contains("Use HTTP/1.1 on this socket"));

    relay
        .folder
        .run("serve --config relay.yaml")
        .await
        .expect(1, &["cannot listen on unix:", "stop the program"]);
    relay.signal(Signal::TERM);
    assert!(relay.exit().await.success() && !path.exists());
}

#[tokio::test]
async fn the_systems_roots_are_trusted_and_bundled_ones_stand_in_for_none() {
    let gateway = Gateway::echo(Wire::Http2Tls).await;
    let config = format!("routes: [{{gateway: '{}/x'}}]", gateway.origin());
    let relay = Folder::new().serve_with(&config, &[("SSL_CERT_FILE", "ca.pem")]).await;
    relay.ask(post("/", "x")).await.is_ok("x");
    assert!(!relay.log().contains("bundled"));

    let none = [("SSL_CERT_FILE", "absent"), ("SSL_CERT_DIR", "absent")];
    let relay = Folder::new().serve_with(&config, &none).await;
    relay.logs("using the bundled ones").await;
    relay.ask(post("/", "x")).await.is_problem(502, "tls_certificate_error");
}

#[tokio::test]
async fn a_crowd_that_returns_at_once_fits_in_the_accept_queue() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_memory: 64MiB}").await;
    // A stopped relay accepts nothing, so a connection is made only if the queue has room.
    relay.signal(Signal::STOP);
    let mut crowd = Vec::new();
    for number in 0..400 {
        crowd.push(
            soon(Client::connect(relay.address(Wire::Http1), Wire::Http1, 1 + number % 20)).await,
        );
    }
    relay.signal(Signal::CONT);
    for mut client in crowd {
        client.ask(post("/", "x")).await.is_ok("x");
    }
}
