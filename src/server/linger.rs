//! The end of a connection on which the client may still be sending or receiving.
//!
//! A plain close is wrong in two cases. If the client is still sending, it loses the answer, which
//! [`linger`] prevents. If the client is slow to read, the kernel holds the answer without a bound,
//! which [`until_sent`] prevents.

use std::{future::poll_fn, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};

use super::Server;
use crate::{
    bounds::{LINGER_BYTES, LINGER_TIME},
    capacity::ConnectionClaim,
    net::stream::Stream,
};

/// A client that is silent this long is taken to have stopped sending.
const LINGER_SILENCE: Duration = Duration::from_secs(1);
/// The shortest and the longest pause between two looks at what the kernel has yet to send.
const MIN_PAUSE: Duration = Duration::from_millis(10);
const MAX_PAUSE: Duration = Duration::from_millis(250);

/// Closes without a reset. Unread input would cause one, and it would wipe out an answer that
/// the client has not read yet.
pub async fn linger(stream: &mut Stream) {
    let _ = timeout(LINGER_TIME, shut_down_and_discard(stream)).await;
}

/// Ends the relay's side, and reads until the client closes, falls silent or has sent too much.
async fn shut_down_and_discard(stream: &mut Stream) {
    if stream.shutdown().await.is_err() {
        return;
    }
    let mut scrap = vec![0; 4096];
    let mut discarded = 0;
    while discarded < LINGER_BYTES {
        let Ok(read) = timeout(LINGER_SILENCE, stream.read(&mut scrap)).await else { return };
        match read {
            Ok(0) | Err(_) => return,
            Ok(length) => discarded += length as u64,
        }
    }
}

/// Keeps a finished connection open while the kernel holds what its client has not taken. After a
/// close that would still be the relay's memory, but out of its sight and under no timeout.
pub async fn until_sent(server: &Server, claim: &ConnectionClaim) {
    let socket = claim.socket();
    let mut buffers = socket.buffers();
    if !buffers.has_backlog() || socket.resets_on_close() {
        return;
    }
    let _ = socket.shut_down();
    let mut last_moved = Instant::now();
    // A drain need not wait: after an exit, the kernel goes on sending by itself.
    while buffers.has_backlog() && !server.is_draining() {
        let waited = last_moved.elapsed();
        if waited >= server.active.load().relay.body_idle {
            socket.reset_on_close();
            return;
        }
        tokio::select! {
            () = sleep(waited.clamp(MIN_PAUSE, MAX_PAUSE)) => {}
            () = poll_fn(|cx| claim.poll_evicted(cx)) => {
                socket.reset_on_close();
                return;
            }
        }
        let unsent_before = buffers.unsent;
        buffers = socket.buffers();
        if buffers.unsent < unsent_before {
            last_moved = Instant::now();
        }
    }
}
