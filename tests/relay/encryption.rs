//! Real HPKE through the relay. Any change to a byte, or a lost ending, would fail to decrypt.

use futures_util::{AsyncReadExt as _, AsyncWriteExt as _};
use http_body_util::BodyExt;
use ohttp::{
    ClientRequest, KeyConfig, Server, SymmetricSuite,
    hpke::{Aead, Kdf, Kem},
};

use crate::support::*;

/// Lets a test take what the `ohttp` crate's stream writers have written.
#[derive(Clone, Default)]
struct Written(std::sync::Arc<parking_lot::Mutex<Vec<u8>>>);

impl std::io::Write for Written {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Written {
    fn sink(&self) -> futures_util::io::AllowStdIo<Self> {
        futures_util::io::AllowStdIo::new(self.clone())
    }

    fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.0.lock())
    }
}

#[tokio::test]
async fn whole_and_chunked_messages_decrypt_at_both_ends() {
    let config = KeyConfig::new(
        1,
        Kem::X25519Sha256,
        vec![SymmetricSuite::new(Kdf::HkdfSha256, Aead::Aes128Gcm)],
    )
    .unwrap();
    let keys = config.encode().unwrap();
    let sealer = || ClientRequest::from_encoded_config(&keys).unwrap();
    for (client_wire, gateway_wire) in every_pairing() {
        let server = Server::new(config.clone()).unwrap();
        let (gateway, mut calls) = Gateway::manual(gateway_wire).await;
        let relay = Relay::before(&gateway, "").await;
        let mut client = relay.client(client_wire).await;

        let (sealed, opener) = sealer().encapsulate(b"question").unwrap();
        let started = client.start(post("/", sealed)).await;
        let call = calls.next().await;
        let (question, answerer) =
            server.decapsulate(&call.body.collect().await.unwrap().to_bytes()).unwrap();
        call.answer
            .send(respond(200, whole(answerer.encapsulate(b"answer").unwrap())))
            .ok()
            .unwrap();
        let answer = opener.decapsulate(&Reply::read(started).await.body).unwrap();
        assert_eq!((&question[..], &answer[..]), (&b"question"[..], &b"answer"[..]));

        let written = Written::default();
        let mut writer = sealer().encapsulate_stream(written.sink()).unwrap();
        writer.write_all(b"chunked ").await.unwrap();
        let (upload, body) = feed(written.take());
        let started = client.start(post_chunked("/", body)).await;
        let call = calls.next().await;
        writer.write_all(b"question").await.unwrap();
        writer.close().await.unwrap();
        upload.send(written.take());
        drop(upload);

        let received = soon(call.body.collect()).await.unwrap().to_bytes();
        let (mut reader, mut question, mut answer) = (
            server.decapsulate_stream(futures_util::io::Cursor::new(received)),
            String::new(),
            String::new(),
        );
        reader.read_to_string(&mut question).await.unwrap();
        let mut answerer = reader.response(written.sink()).unwrap();
        answerer.write_all(b"chunked answer").await.unwrap();
        answerer.close().await.unwrap();
        call.answer.send(respond(200, feed(written.take()).1)).ok().unwrap();
        let sealed = futures_util::io::Cursor::new(Reply::read(started).await.body);
        writer.response(sealed).unwrap().read_to_string(&mut answer).await.unwrap();
        assert_eq!((question.as_str(), answer.as_str()), ("chunked question", "chunked answer"));
    }
}
