//! A mock mint, the real `gateway` before it, and the `ohttp` crate as its client.

use std::io::Cursor;

use bhttp::{Message, Mode};
use ohttp::{ClientRequest, ClientResponse};

use super::*;

pub const INFO: &str = r#"{"name":"mock","nuts":{"7":{"supported":true},"17":{"supported":[]}}}"#;

/// Serves its info, and echoes every other request's body.
pub async fn mock_mint() -> Gateway {
    Gateway::with_overrides(Wire::Http1, |head, body| {
        let body = if head.uri.path().ends_with("/v1/info") { INFO.into() } else { body.clone() };
        Some(respond(200, whole(body)).with("set-cookie", "mark=1"))
    })
    .await
}

/// The info of a mint that signs it, and echoes a wallet's `query`. Any edit would change its form.
pub fn signed_info(query: &str) -> String {
    format!(r#"{{ "signature": "ab", "nuts": {{ "17": {{}} }}, "echo": "{query}" }}"#)
}

pub async fn signing_mint() -> Gateway {
    Gateway::with_overrides(Wire::Http1, |head, _| {
        let info = signed_info(head.uri.query().unwrap_or_default());
        (head.uri.path() == "/v1/info").then(|| respond(200, whole(info)))
    })
    .await
}

/// It is started, asked and signalled as a relay is.
pub async fn start_gateway(folder: Folder, target: &str, flags: &str) -> Relay {
    let mut command = folder.command(BINARY);
    command.args(["gateway", "--json", "--listen=127.0.0.1:0", "--state-dir=keys"]);
    command.args(["--target", target]).args(flags.split_whitespace());
    Relay::spawn(folder, command).await
}

pub async fn keys(gateway: &Relay) -> Bytes {
    gateway.ask(get(WELL_KNOWN)).await.body
}

pub fn inner(method: &str, path: &str, body: &str) -> Message {
    let authority = "elsewhere.invalid";
    let mut message =
        Message::request(method.into(), "https".into(), authority.into(), path.into());
    message.write_content(body);
    message
}

pub fn seal(keys: &[u8], message: &Message) -> (Vec<u8>, ClientResponse) {
    let mut plain = Vec::new();
    message.write_bhttp(Mode::KnownLength, &mut plain).unwrap();
    ClientRequest::from_encoded_config_list(keys).unwrap().encapsulate(&plain).unwrap()
}

pub fn unseal(opener: ClientResponse, reply: &Reply) -> (u16, Message) {
    let plain = opener.decapsulate(&reply.body).unwrap();
    let message = Message::read_bhttp(&mut Cursor::new(plain)).unwrap();
    (message.control().status().unwrap().code(), message)
}

pub async fn ask(gateway: &Relay, message: &Message) -> (u16, Message) {
    let (sealed, opener) = seal(&keys(gateway).await, message);
    unseal(opener, &gateway.ask(post(WELL_KNOWN, sealed)).await)
}

/// Another gateway, with the state folder of `first`.
pub async fn start_successor(first: &Relay, target: &str, listen: &str, flags: &str) -> Relay {
    let folder = Folder::new();
    let mut command = folder.command(BINARY);
    command.args(["gateway", "--json", "--listen", listen, "--target", target]);
    command.arg("--state-dir").arg(first.folder.0.path().join("keys"));
    command.args(flags.split_whitespace());
    Relay::spawn(folder, command).await
}

/// A request whose date is `offset` seconds from now.
pub fn dated(mut message: Message, offset: i64) -> Message {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let date = std::time::UNIX_EPOCH + Duration::from_secs(now.strict_add_signed(offset));
    message.put_header("date", httpdate::fmt_http_date(date));
    message
}

/// A mint whose info is served at once, and whose other requests wait for the test.
pub async fn slow_mint() -> (Gateway, tokio::sync::mpsc::UnboundedReceiver<Call>) {
    let (sender, calls) = tokio::sync::mpsc::unbounded_channel();
    let mint = Gateway::start(Wire::Http1, move |request| {
        let sender = sender.clone();
        async move {
            if request.uri().path() == "/v1/info" {
                return Some(respond(200, whole(INFO)));
            }
            let (answer, answered) = tokio::sync::oneshot::channel();
            sender.send(Call { body: request.into_body(), answer }).ok()?;
            answered.await.ok()
        }
    });
    (mint.await, calls)
}
