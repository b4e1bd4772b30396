//! What `check` says to an operator whose port 443 is taken.

use crate::support::*;

#[tokio::test]
async fn acme_off_port_443_is_warned_of_unless_a_proxy_passes_connections_on() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let acme = "tls: {acme: {domains: [relay.test], directory: 'https://127.0.0.1:1/'}}";
    for (listener, warns) in [
        (format!("address: '[::]:8443', {acme}"), true),
        (format!("address: 'unix:relay.sock', {acme}"), true),
        (format!("address: '[::]:443', {acme}"), false),
        (format!("address: 127.0.0.1:8443, proxy_protocol: true, {acme}"), false),
        ("address: '[::]:8443', tls: {cert_file: cert.pem, key_file: key.pem}".into(), false),
    ] {
        let routes = format!("routes: [{{{}}}]", gateway.route());
        let config = format!("listen: [{{{listener}}}]\ntrusted_proxies: [127.0.0.1]\n{routes}");
        let folder = Folder::new().with("relay.yaml", config);
        for flags in ["--online", "--online --json"] {
            let finished = folder.run(&format!("check --config relay.yaml {flags}")).await;
            let text = &finished.expect(0, &[]).text;
            assert_eq!(text.contains("docs/proxies.md"), warns, "{listener}: {text}");
        }
        assert!(!folder.run("check --config relay.yaml").await.text.contains("docs/proxies.md"));
    }
}
