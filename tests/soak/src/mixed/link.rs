//! A slow and distant link between a client and its socket.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex, split};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

const ROUND_TRIP: Duration = Duration::from_millis(300);
const PACKET_BYTES: usize = 1400;
/// With packets of that size, about half a megabit a second.
const BETWEEN_PACKETS: Duration = Duration::from_millis(20);
const PACKETS_IN_FLIGHT: usize = 16;

/// The far end of a link whose near end is `socket`.
pub fn far_from(socket: TcpStream) -> DuplexStream {
    let (far, near) = duplex(PACKET_BYTES);
    let (from_client, to_client) = split(near);
    let (from_relay, to_relay) = socket.into_split();
    tokio::spawn(carry(from_client, to_relay));
    tokio::spawn(carry(from_relay, to_client));
    far
}

async fn carry(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let (sender, mut in_flight) = mpsc::channel(PACKETS_IN_FLIGHT);
    let sending = async move {
        let mut packet = [0; PACKET_BYTES];
        while let Ok(length @ 1..) = from.read(&mut packet).await {
            let due = Instant::now() + ROUND_TRIP / 2;
            if sender.send((due, packet[..length].to_vec())).await.is_err() {
                return;
            }
            sleep(BETWEEN_PACKETS * length as u32 / PACKET_BYTES as u32).await;
        }
    };
    let delivering = async move {
        while let Some((due, packet)) = in_flight.recv().await {
            sleep_until(due).await;
            if to.write_all(&packet).await.is_err() {
                return;
            }
        }
        let _ = to.shutdown().await;
    };
    tokio::join!(sending, delivering);
}
