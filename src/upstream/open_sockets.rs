//! The list of the sockets that have been dialled, for whoever measures their buffers.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;

use crate::net::kernel_socket::KernelSocket;

#[derive(Default)]
pub struct OpenSockets {
    list: Mutex<Vec<Weak<KernelSocket>>>,
    /// Whether a socket starts out slowed. Its buffers could grow large before it is measured.
    pub slows_new_ones: AtomicBool,
}

impl OpenSockets {
    pub fn add(&self, socket: &Arc<KernelSocket>) {
        if self.slows_new_ones.load(Relaxed) {
            socket.slow_down();
        }
        let mut list = self.list.lock();
        if list.len() == list.capacity() {
            list.retain(|socket| socket.strong_count() > 0);
        }
        list.push(Arc::downgrade(socket));
    }

    /// Those that are still open.
    pub fn all(&self) -> Vec<Arc<KernelSocket>> {
        let mut open = Vec::new();
        self.list.lock().retain(|socket| {
            let Some(socket) = socket.upgrade() else { return false };
            open.push(socket);
            true
        });
        open
    }
}
