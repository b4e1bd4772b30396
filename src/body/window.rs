//! How much an HTTP/2 peer may send on one stream before the relay has passed it on.
//!
//! A stream moves one window in each round trip, and a stream that is not read holds one window.
//! So the window grows with the distance to the peer, as far as there is room for that.

use std::time::{Duration, Instant};

use crate::{
    bounds::{MAX_STREAMS, SMALL_MESSAGE},
    net::kernel_socket::KernelSocket,
};

/// The smallest window, as while memory is short. A small message still passes in one round trip.
const SMALLEST: u32 = SMALL_MESSAGE as u32;
/// The least and the most that the window is otherwise.
const NEARBY: u32 = 256 * 1024;
const FAR: u32 = 8 * 1024 * 1024;
/// A window at most doubles in this time, so that the room for it is measured anew as it grows.
/// That is still as fast as TCP's own start over any long distance.
const DOUBLES_AFTER: Duration = Duration::from_millis(50);
/// The speed that a window has room for.
const BYTES_PER_SECOND: f64 = 64e6;

/// Room for every stream's window, so that stalled streams cannot block the others.
pub const CONNECTION_WINDOW: u32 = (MAX_STREAMS + 1) * FAR;

/// The window of every stream on one connection.
pub struct StreamWindow {
    /// The size that the peer was last told.
    announced: u32,
    announced_at: Instant,
    /// The size if there is room for it.
    full_size: u32,
}

impl StreamWindow {
    pub fn new(socket: &KernelSocket) -> Self {
        let mut window = Self { announced: 0, announced_at: Instant::now(), full_size: NEARBY };
        window.announced = window.wanted(socket);
        window
    }

    pub fn announced(&self) -> u32 {
        self.announced
    }

    /// Sizes the window for a peer at this distance. The next `update` announces it.
    pub fn set_round_trip(&mut self, round_trip: Duration) {
        let in_flight = (round_trip.as_secs_f64() * BYTES_PER_SECOND) as u32;
        self.full_size = in_flight.clamp(NEARBY, FAR).next_power_of_two();
    }

    /// Calls `announce` if the size is to change. That fails while the peer has not acknowledged
    /// the change before, and is then tried again by the next call.
    pub fn update(
        &mut self,
        socket: &KernelSocket,
        announce: impl FnOnce(u32) -> Result<(), h2::Error>,
    ) {
        let wanted = self.wanted(socket).min(2 * self.announced);
        let is_too_soon = wanted > self.announced && self.announced_at.elapsed() < DOUBLES_AFTER;
        if wanted == self.announced || is_too_soon {
            return;
        }
        if announce(wanted).is_ok() {
            self.announced = wanted;
            self.announced_at = Instant::now();
        }
    }

    fn wanted(&self, socket: &KernelSocket) -> u32 {
        // Powers of two, so that the window does not change with every measurement.
        let room = socket.room_per_stream().clamp(SMALLEST as usize, self.full_size as usize);
        1 << room.ilog2()
    }
}
