//! A wave of abusers. Each kind comes from three /24s of its own, and goes straight to the relay:
//! a balancer would take most of the abuse itself.

use std::future::pending;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use relay_bench::client::{CHUNKED_REQUEST_TYPE, Endpoint, Io, whole};
use tokio::io::{AsyncWriteExt, copy, sink, split};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio::try_join;

use super::abuse::{Script, opening_request};
use super::ledger::{Ledger, Progress};
use super::message::Role;
use crate::noise::NOISE;
use crate::relay::Relay;

/// Each gang's connections are spread over this time.
pub const ARRIVAL_TIME: Duration = Duration::from_millis(1500);
const BETWEEN_TURNS: Duration = Duration::from_millis(50);
const NETWORKS: usize = 3;
/// Enough that each address stays under the default `max_connections_per_client`.
const ADDRESSES_PER_NETWORK: usize = 7;

/// The abusers leave when it is dropped.
pub struct Wave {
    _abusers: JoinSet<()>,
    connected: Arc<AtomicUsize>,
}

impl Wave {
    pub fn start(relay: &Relay<'_>, ledger: &Arc<Ledger>) -> Self {
        let mut abusers = JoinSet::new();
        let connected = Arc::new(AtomicUsize::new(0));
        for abuse in &ledger.scene.abuses {
            for gang in abuse.gangs() {
                let endpoint = relay.endpoint(gang.http, ledger.scene.abusers_use_tls);
                for index in 0..gang.connections {
                    let network = NETWORKS * *abuse as usize + index % NETWORKS;
                    let host = 1 + index % ADDRESSES_PER_NETWORK;
                    let abuser = Abuser {
                        source: Ipv4Addr::new(127, 1, network as u8, host as u8),
                        endpoint: endpoint.clone(),
                        script: gang.script.clone(),
                        ledger: ledger.clone(),
                        connected: connected.clone(),
                    };
                    let delay = ARRIVAL_TIME * index as u32 / gang.connections as u32;
                    abusers.spawn(async move {
                        sleep(delay).await;
                        // The relay may refuse or cut any of these.
                        let _ = abuser.run().await;
                    });
                }
            }
        }
        Self { _abusers: abusers, connected }
    }

    pub fn connections(&self) -> usize {
        self.connected.load(Relaxed)
    }
}

struct Abuser {
    source: Ipv4Addr,
    endpoint: Endpoint,
    script: Script,
    ledger: Arc<Ledger>,
    connected: Arc<AtomicUsize>,
}

impl Abuser {
    async fn run(&self) -> Result<()> {
        let socket = self.dial().await?;
        self.connected.fetch_add(1, Relaxed);
        match &self.script {
            Script::Send(bytes) => send_and_stay(self.secure(socket).await?, bytes).await,
            Script::SendAndRead(bytes) => {
                let mut stream = self.secure(socket).await?;
                send(&mut stream, bytes).await?;
                copy(&mut stream, &mut sink()).await?;
                pending().await
            }
            Script::PollThenSend(bytes) => {
                let mut stream = self.secure(socket).await?;
                self.get_poll_delivered(&mut stream).await?;
                send_and_stay(stream, bytes).await
            }
            Script::SendInTurns(turns) => {
                let (mut reader, mut writer) = split(self.secure(socket).await?);
                let sending = async {
                    for bytes in turns {
                        writer.write_all(bytes).await?;
                        writer.flush().await?;
                        sleep(BETWEEN_TURNS).await;
                    }
                    Ok(())
                };
                let mut scrap = sink();
                try_join!(sending, copy(&mut reader, &mut scrap))?;
                pending().await
            }
            Script::Upload { streams } => self.upload(socket, *streams).await,
        }
    }

    async fn dial(&self) -> Result<TcpStream> {
        let socket = TcpSocket::new_v4()?;
        // What is not read, or not taken, should pile up on the relay's side and not on this one.
        socket.set_recv_buffer_size(4096)?;
        socket.set_send_buffer_size(128 * 1024)?;
        socket.bind((self.source, 0).into())?;
        Ok(socket.connect((Ipv4Addr::LOCALHOST, self.endpoint.port).into()).await?)
    }

    async fn secure(&self, socket: TcpStream) -> Result<Box<dyn Io>> {
        match &self.endpoint.tls {
            Some(tls) => Ok(Box::new(tls.connect("localhost".try_into()?, socket).await?)),
            None => Ok(Box::new(socket)),
        }
    }

    /// The poll is in the ledger, so it may not arrive twice. No answer is owed to an abuser.
    async fn get_poll_delivered(&self, stream: &mut Box<dyn Io>) -> Result<()> {
        let poll = self.ledger.issue(Role::Payment);
        let path = format!("/{}", poll.route);
        send(stream, &opening_request(self.endpoint.http, &path, &poll.request.bytes())).await?;
        while self.ledger.progress(poll.number) < Progress::Delivered {
            sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    async fn upload(&self, socket: TcpStream, streams: usize) -> Result<()> {
        let connection = self.endpoint.handshake(socket).await?;
        let mut uploads = Vec::new();
        for _ in 0..streams {
            let head = connection.post("/deaf", CHUNKED_REQUEST_TYPE);
            uploads.push(connection.send(head.body(whole(NOISE.clone()))?));
        }
        let _answers = join_all(uploads).await;
        pending().await
    }
}

async fn send_and_stay(mut stream: Box<dyn Io>, bytes: &[u8]) -> Result<()> {
    send(&mut stream, bytes).await?;
    pending().await
}

async fn send(stream: &mut Box<dyn Io>, bytes: &[u8]) -> Result<()> {
    stream.write_all(bytes).await?;
    Ok(stream.flush().await?)
}
