//! How Redis is reached: its address, password and trusted certificates.

use base64::{Engine, prelude::BASE64_STANDARD};
use redis::{
    ConnectionAddr, IntoConnectionInfo, RedisResult, TlsCertificates, aio::MultiplexedConnection,
};
use rustls::{
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName},
    server::ParsedCertificate,
};

use crate::{config::Redis, net::may_issue};

pub async fn dial(settings: &Redis) -> RedisResult<MultiplexedConnection> {
    client(settings)?.get_multiplexed_async_connection().await
}

fn client(settings: &Redis) -> RedisResult<redis::Client> {
    let mut target = settings.url.as_str().into_connection_info()?;
    if let Some(password) = &settings.password {
        let login = target.redis_settings().clone().set_password(password);
        target = target.set_redis_settings(login);
    }
    let Some(roots) = &settings.roots else { return redis::Client::open(target) };
    let root_cert = Some(roots_as_pem(roots, target.addr()));
    redis::Client::build_with_tls(target, TlsCertificates { client_tls: None, root_cert })
}

/// The certificates for the Redis client to trust. It takes every one of them as an issuer. So of
/// those that may not issue, it gets only the server's own, whose holder could pose as no one else
/// here.
fn roots_as_pem(roots: &[CertificateDer<'_>], address: &ConnectionAddr) -> Vec<u8> {
    let mut pem = String::new();
    for root in roots {
        if may_issue(root) || names_server(root, address) {
            let encoded = BASE64_STANDARD.encode(root);
            pem += &format!("-----BEGIN CERTIFICATE-----\n{encoded}\n-----END CERTIFICATE-----\n");
        }
    }
    pem.into()
}

fn names_server(certificate: &CertificateDer<'_>, address: &ConnectionAddr) -> bool {
    let ConnectionAddr::TcpTls { host, .. } = address else { return false };
    let Ok(certificate) = ParsedCertificate::try_from(certificate) else { return false };
    let Ok(name) = ServerName::try_from(host.as_str()) else { return false };
    verify_server_name(&certificate, &name).is_ok()
}
