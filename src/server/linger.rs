//! The end of a connection on which the client may still be sending or receiving.

use std::{future::poll_fn, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};

use super::Server;
use crate::{
    memory::ConnectionClaim,
    wire::{LINGER_BYTES, LINGER_TIME, stream::Stream},
};

const LINGER_SILENCE: Duration = Duration::from_secs(1);

/// Closes without a reset. Unread input would cause one, and it would wipe out an answer that
/// the client has not read yet.
pub async fn linger(stream: &mut Stream) {
    let discarding = async {
        stream.shutdown().await.ok()?;
        let (mut scrap, mut discarded) = (vec![0; 4096], 0);
        while discarded < LINGER_BYTES {
            discarded += timeout(LINGER_SILENCE, stream.read(&mut scrap))
                .await
                .ok()?
                .ok()
                .filter(|read| *read > 0)? as u64;
        }
        Some(())
    };
    let _ = timeout(LINGER_TIME, discarding).await;
}

/// Keeps a finished connection open while the kernel holds what its client has not taken. After a
/// close that would still be the relay's memory, but out of its sight and under no timeout.
pub async fn until_sent(server: &Server, claim: &ConnectionClaim) {
    let socket = claim.socket();
    let mut buffers = socket.buffers();
    if !buffers.has_backlog() || socket.resets_on_close() {
        return;
    }
    claim.note_closing();
    let _ = socket.shut_down();
    let mut moved = Instant::now();
    // After an exit, the kernel goes on sending by itself.
    while buffers.has_backlog() && !server.is_draining() {
        let waited = moved.elapsed();
        if waited >= server.active.load().relay.body_idle {
            return socket.reset_on_close();
        }
        tokio::select! {
            () = sleep(waited.clamp(Duration::from_millis(10), Duration::from_millis(250))) => {}
            () = poll_fn(|cx| claim.poll_evicted(cx)) => return socket.reset_on_close(),
        }
        let before = std::mem::replace(&mut buffers, socket.buffers());
        if buffers.unsent < before.unsent {
            moved = Instant::now();
        }
    }
}
