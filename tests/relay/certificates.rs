//! Gateways' certificates.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, KeyUsagePurpose};
use tokio_rustls::TlsAcceptor;

use crate::support::*;

/// As `openssl req -x509` makes them: a CA by its own account.
fn self_signed(common_name: &str, names: &[&str], expiry_year: i32) -> Leaf {
    let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
    let (mut parameters, key) =
        (CertificateParams::new(names).unwrap(), KeyPair::generate().unwrap());
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
    Leaf { certificate: parameters.self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
}

/// What a client gets from a gateway that shows `leaf`, on a route that trusts `trusted`.
async fn ask(leaf: &Leaf, trusted: &str) -> Reply {
    let gateway = RawServer::new().await;
    let routes = format!("routes: [{{{}}}]", gateway.route("https"));
    let relay = Folder::new().with("ca.pem", trusted).serve(&routes).await;
    let answering = async {
        let tls = TlsAcceptor::from(server_tls_with(leaf, &["http/1.1"], false));
        let mut upstream = tls.accept(gateway.accept().await).await.ok()?;
        read_head(&mut upstream).await;
        upstream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await.unwrap();
        Some(upstream)
    };
    tokio::join!(relay.ask(post("/", "x")), answering).0
}

#[tokio::test]
async fn a_self_signed_certificate_in_the_ca_file_is_trusted() {
    for leaf in [self_signed("127.0.0.1", &[], 2100), self_signed("x", &["127.0.0.1"], 2100)] {
        ask(&leaf, &leaf.certificate).await.is_ok("");
    }
}

#[tokio::test]
async fn only_a_certificate_that_may_issue_others_vouches_for_them() {
    let authority = IsCa::Ca(BasicConstraints::Unconstrained);
    let cases = [
        (authority, vec![], true),
        (authority, vec![KeyUsagePurpose::KeyCertSign], true),
        (authority, vec![KeyUsagePurpose::DigitalSignature], false),
        (IsCa::ExplicitNoCa, vec![], false),
        (IsCa::ExplicitNoCa, vec![KeyUsagePurpose::KeyCertSign], false),
        (IsCa::NoCa, vec![], false),
    ];
    for (is_ca, key_usages, vouches) in cases {
        let issuer = issuer_named("other-mint.test", is_ca, key_usages);
        let reply = ask(&Leaf::signed_by(&issuer), &issuer.pem()).await;
        if vouches {
            reply.is_ok("");
        } else {
            reply.is_problem(502, "tls_certificate_error");
        }
    }
    let own = issuer_named("127.0.0.1", IsCa::ExplicitNoCa, vec![]);
    let leaf = Leaf { certificate: own.pem(), key: own.key().serialize_pem() };
    ask(&leaf, &own.pem()).await.is_ok("");
}

#[tokio::test]
async fn untrusted_expired_and_misnamed_are_told_apart() {
    let twin = self_signed("127.0.0.1", &[], 2100).certificate;
    let cases = [
        (self_signed("127.0.0.1", &[], 2100), Some(twin.clone()), "not from a trusted issuer"),
        (Leaf::new(), Some(twin), "not from a trusted issuer"),
        (self_signed("127.0.0.1", &[], 2020), None, "has expired"),
        (Leaf::with(KeyPair::generate().unwrap(), 2020), Some(CA.pem()), "has expired"),
        (self_signed("other.test", &[], 2100), None, "for another name"),
        (self_signed("*.0.0.1", &[], 2100), None, "for another name"),
        (self_signed("127.0.0.1", &["other.test"], 2100), None, "for another name"),
    ];
    for (leaf, trusted, phrase) in cases {
        let reply = ask(&leaf, trusted.as_ref().unwrap_or(&leaf.certificate)).await;
        let text = reply.is_problem(502, "tls_certificate_error").text();
        assert!(text.contains(phrase), "{text}");
    }
}

#[tokio::test]
async fn an_expired_certificate_of_our_own_fails_only_its_part() {
    let (gateway, expired) =
        (Gateway::echo(Wire::Http2Tls).await, Leaf::with(KeyPair::generate().unwrap(), 2020));
    let with_old =
        gateway.route().replace("ca.pem", "ca.pem, cert_file: old.pem, key_file: old-key.pem");
    let routes = |path| {
        format!("routes: [{{path: {path}, {}}}, {{path: /old, {with_old}}}]", gateway.route())
    };
    let folder =
        Folder::new().with("old.pem", &expired.certificate).with("old-key.pem", &expired.key);
    folder.check(routes("/a")).await.expect(0, &["expired at 2020-01-01", "this route fails"]);
    folder.run("check -c check.yaml --online").await.expect(1, &["client_certificate_expired"]);

    let relay = folder.serve(&routes("/a")).await;
    relay.ask(post("/a", "x")).await.is_ok("x");
    relay.ask(post("/old", "x")).await.is_problem(502, "client_certificate_expired");
    // Nor does the listener's own hold up a reload, or replace a valid one.
    let listen = "listen: [{address: 127.0.0.1:0}, {address: 127.0.0.1:0, tls: {cert_file: old.pem, key_file: old-key.pem}}]";
    relay.reload(&format!("{}\n{listen}", routes("/b"))).await;
    relay.client(Wire::Http1Tls).await.ask(post("/b", "x")).await.is_ok("x");
}

#[tokio::test]
async fn check_warns_of_a_client_certificate_that_is_only_for_servers() {
    use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
    let route = "gateway: 'https://127.0.0.1:1/', tls: {cert_file: own.pem, key_file: own-key.pem}";
    for (usages, is_warned) in
        [(vec![ServerAuth], true), (vec![ServerAuth, ClientAuth], false), (vec![], false)]
    {
        let key = KeyPair::generate().unwrap();
        let mut parameters = rcgen::CertificateParams::new(["relay.test".into()]).unwrap();
        parameters.extended_key_usages = usages;
        let certificate = parameters.signed_by(&key, &CA).unwrap().pem();
        let folder =
            Folder::new().with("own.pem", certificate).with("own-key.pem", key.serialize_pem());
        let checked = folder.check(format!("routes: [{{{route}}}]")).await;
        assert_eq!(checked.expect(0, &[]).text.contains("lacks clientAuth"), is_warned);
    }
}
