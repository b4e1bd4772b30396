//! A request: its entry on its connection, its reservation, and its places.
//!
//! A request is listed as soon as its head is here. It takes room only when it is admitted, which
//! comes before delivery. So one that does not fit is refused without the gateway having seen it.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    Capacity, ConnectionClaim, Holder, Need, Share, SharePermit, Shares,
    connection::Activity,
    pace::Pace,
    usage::{self, Standing},
};
use crate::{
    body::progress::{Progress, Snapshot, Stage, UploadState},
    bounds::{MAX_STREAMS, SMALL_MESSAGE},
    failure::Failure,
};

/// Keeps a request in its connection's entry, until its answer has been handed to the kernel.
pub struct RequestClaim {
    connection: Arc<ConnectionClaim>,
    /// Its key among the connection's requests.
    slot: usize,
    progress: Progress,
}

/// A request that has its reservation, and may take places.
pub struct Admitted<'a> {
    capacity: &'a Capacity,
    pub client: Holder,
    pub places: Arc<Places>,
}

/// A request's places on its route and among the descriptors. They are given back when this is
/// dropped, which for a cancelled request may be well after its client has gone.
pub struct Places {
    /// The first is its reservation, which its entry shares.
    pub(super) permits: Mutex<Vec<Arc<SharePermit>>>,
}

pub(super) struct Request {
    pub progress: Progress,
    /// Its room in memory; `None` before it is admitted, and once it is given up.
    pub reservation: Option<Reservation>,
    pub places: Weak<Places>,
    /// Whether it counts in `Capacity::awaited`.
    is_awaited: bool,
    pub pace: Pace,
    /// How much of its body had been read, and how much from its socket, when the first last grew.
    last_piece: (u64, u64),
}

pub(super) struct Reservation {
    pub client: Holder,
    pub permit: Arc<SharePermit>,
    /// Whether the kernel holds only large answers for it, which rule 3 may cut.
    pub is_outgrown: bool,
}

/// What a request has on its way.
pub(super) enum Traffic {
    /// It only waits for its gateway, and needs no samples until its answer begins.
    None,
    Small,
    Large,
}

impl RequestClaim {
    pub(super) fn start(connection: Arc<ConnectionClaim>, progress: Progress) -> Self {
        let mut state = connection.connection.state.lock();
        if state.is_evicted {
            progress.give_up(|_| Some(Failure::MemoryShort));
        }
        let slot = state.requests.insert(Request {
            progress: progress.clone(),
            reservation: None,
            places: Weak::new(),
            is_awaited: false,
            pace: Pace::default(),
            last_piece: (0, connection.socket().bytes_read()),
        });
        drop(state);
        connection.socket().stir();
        Self { connection, slot, progress }
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Rule 1: sets room aside for the request and its answer, out of `client`'s share.
    pub fn admit(&self, client: Holder, body_length: Option<u64>) -> Result<Admitted<'_>, Failure> {
        let ConnectionClaim { capacity, connection, .. } = &*self.connection;
        let reserve = || capacity.try_reserve(client, usage::reservation(body_length));
        let permit = match reserve() {
            Ok(permit) => permit,
            Err(_) => {
                // The client may have its last answer, though the monitor has not seen that yet.
                connection.sample(connection.socket.buffers(), Instant::now());
                capacity.acquire(reserve).ok_or(Failure::MemoryShort)?
            }
        };

        let mut state = connection.state.lock();
        if let Some(failure) = self.progress.snapshot().given_up {
            return Err(failure);
        }
        let permit = Arc::new(permit);
        let places = Arc::new(Places { permits: Mutex::new(vec![permit.clone()]) });
        let request = &mut state.requests[self.slot];
        request.reservation = Some(Reservation { client, permit, is_outgrown: false });
        request.places = Arc::downgrade(&places);
        request.is_awaited = true;
        capacity.awaited.fetch_add(1, Relaxed);
        Ok(Admitted { capacity, client, places })
    }

    /// Gives the reservation back, for a request that a later check has refused.
    pub fn withdraw(&self) {
        self.connection.connection.state.lock().requests[self.slot].reservation = None;
    }

    /// Notes that the head of the answer is ready. What the answer holds is measured from now on.
    pub fn note_answered(&self) {
        let ConnectionClaim { capacity, connection, .. } = &*self.connection;
        connection.state.lock().requests[self.slot].stop_awaiting(capacity);
        connection.socket.stir();
    }
}

impl Drop for RequestClaim {
    fn drop(&mut self) {
        let ConnectionClaim { capacity, connection, .. } = &*self.connection;
        let mut state = connection.state.lock();
        let mut request = state.requests.remove(self.slot);
        request.stop_awaiting(capacity);
        if let Some(mut reservation) = request.reservation {
            reservation.is_outgrown = self.progress.snapshot().answer_length > SMALL_MESSAGE
                && state.sending.as_ref().is_none_or(|earlier| earlier.is_outgrown);
            state.sending = Some(reservation);
            connection.socket.stir();
        }
        if state.head_length == 0 && !matches!(state.activity, Activity::Closing(_)) {
            state.activity = Activity::Resting(Instant::now());
        }
    }
}

impl Admitted<'_> {
    /// Takes one of `shares`, which has `places` in all, or fails with `otherwise`.
    pub fn take_place(
        &self,
        shares: &Shares,
        places: usize,
        otherwise: Failure,
    ) -> Result<(), Failure> {
        self.take(shares, 1, places, otherwise)
    }

    /// Fails if the requests to one gateway, which `in_flight` counts, have their share of the
    /// memory. A gateway that hangs must leave room for the others.
    pub fn check_gateways_share(&self, in_flight: &Shares) -> Result<(), Failure> {
        let reservable = self.capacity.usage().reservable(Standing::Newcomer);
        let free = reservable.saturating_sub(self.capacity.reservations.in_use());
        let held = in_flight.in_use().saturating_sub(1) * usage::reservation(Some(0));
        if Share::CLIENT.allows(held, free) { Ok(()) } else { Err(Failure::MemoryShort) }
    }

    /// Sets the request's part of a gateway connection aside, which so many requests are `sharing`.
    pub fn take_descriptor(&self, sharing: usize) -> Result<(), Failure> {
        const PARTS: usize = MAX_STREAMS as usize;
        let Capacity { gateway_descriptors, descriptors, .. } = self.capacity;
        let parts = descriptors.for_gateways.saturating_mul(PARTS);
        self.take(gateway_descriptors, PARTS.div_ceil(sharing), parts, Failure::DescriptorsShort)
    }

    fn take(
        &self,
        shares: &Shares,
        count: usize,
        capacity: usize,
        otherwise: Failure,
    ) -> Result<(), Failure> {
        let free = |in_use, _| capacity.saturating_sub(in_use);
        let take = || {
            shares
                .try_acquire_part(count, self.client, free)
                .ok_or(Need::PartOf(shares, Some(self.client)))
        };
        let permit = self.capacity.acquire(take).ok_or(otherwise)?;
        self.places.permits.lock().push(Arc::new(permit));
        Ok(())
    }
}

impl Capacity {
    /// The room must be there twice: beside the other reservations, and beside what is in use.
    fn try_reserve(&self, client: Holder, bytes: usize) -> Result<SharePermit, Need<'_>> {
        let usage = self.usage();
        let mut need = Need::PartOf(&self.reservations, Some(client));
        let free = |reserved: usize, standing: Standing| {
            let unreserved = usage.reservable(standing).saturating_sub(reserved);
            let unused = usage.free(standing, self.awaited());
            if unused < unreserved {
                need = Need::Memory;
            }
            unused.min(unreserved)
        };
        let permit = self.reservations.try_acquire_part(bytes, client, free);
        permit.ok_or(need)
    }
}

impl Request {
    /// Samples its client's pace, given how much has been read from its socket.
    pub fn sample(&mut self, socket_read: u64, now: Instant) -> Traffic {
        let snapshot = self.progress.snapshot();
        if snapshot.stage == Stage::Answering {
            self.progress.measure_gateway_socket();
        }
        if waits_for_client(&snapshot) {
            let moved = snapshot.uploaded + snapshot.taken + self.undecoded(&snapshot, socket_read);
            self.pace.note_waiting(moved, now);
        } else {
            self.pace.note_not_waiting();
        }
        if self.is_awaited && snapshot.upload == UploadState::Complete {
            Traffic::None
        } else if snapshot.uploaded.max(snapshot.answer_length) + snapshot.queued > SMALL_MESSAGE {
            Traffic::Large
        } else {
            Traffic::Small
        }
    }

    pub fn release_places(&self) {
        if let Some(places) = self.places.upgrade() {
            places.permits.lock().clear();
        }
    }

    /// What may have come of its body, and shows only once a TLS record or a frame is whole.
    fn undecoded(&mut self, snapshot: &Snapshot, socket_read: u64) -> u64 {
        const LARGEST_RECORD: u64 = 16 * 1024;
        let (uploaded, read_then) = self.last_piece;
        if snapshot.uploaded != uploaded || snapshot.upload != UploadState::AwaitingClient {
            self.last_piece = (snapshot.uploaded, socket_read);
            return 0;
        }
        LARGEST_RECORD.min(socket_read.saturating_sub(read_then))
    }

    fn stop_awaiting(&mut self, capacity: &Capacity) {
        if std::mem::take(&mut self.is_awaited) {
            capacity.awaited.fetch_sub(1, Relaxed);
        }
    }
}

pub(super) fn waits_for_client(snapshot: &Snapshot) -> bool {
    match snapshot.stage {
        Stage::Withheld | Stage::AwaitingAnswer => snapshot.upload == UploadState::AwaitingClient,
        Stage::Answering => true,
        Stage::Tunnel => false,
    }
}
