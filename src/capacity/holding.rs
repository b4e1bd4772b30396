//! In which order things are given up. This is the only code that takes anything away for room.
//!
//! A survey lists the holdings of every connection. It may be out of date by the time it is acted
//! on, so each holding is judged again, under its own lock, as it is given up.

use std::{
    cmp::Reverse,
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use nohash_hasher::{IntMap, IntSet};
use tokio::time::Instant;

use super::{
    Capacity, Holder, Need,
    connection::{Connection, State},
    ground::{
        Ground, IN_PASSING, connection_ground, failure, input_behind_requests, request_ground,
        unadmitted,
    },
    request::Request,
    shares::CapacityId,
    usage::Usage,
};
use crate::{
    body::progress::{Progress, Snapshot},
    telemetry::{METRICS, Notice},
};

// Typical sizes, beside what is measured. They rank holdings, and say when enough have been chosen.
const CONNECTION: usize = 24 * 1024;
const REQUEST: usize = 6 * 1024;

/// Rule 3 spares a network while this many like it would fit in the memory that is left. What fills
/// the memory is then something else, and cutting would only shut newcomers out.
const SPARED_NETWORKS: usize = 16;
/// A survey serves every demand for this long, so that a flood of them costs little.
const SURVEY_LASTS: Duration = Duration::from_millis(250);

struct Holding {
    connection: Weak<Connection>,
    part: Part,
    ground: Ground,
    holder: Holder,
    bytes: usize,
    /// When it last made progress.
    since: Instant,
    /// The capacities of which it holds a permit.
    permits: Vec<CapacityId>,
    /// The bytes of this and of its network's younger holdings.
    rank: usize,
}

enum Part {
    Connection,
    /// An admitted request, with its key on its connection.
    Request(usize, Progress),
    /// All that was not admitted, on a connection that must be kept: requests, and unread input.
    Unadmitted,
}

/// The idle and stalled holdings of a recent survey, in the order in which they go.
#[derive(Default)]
pub(super) struct Spares {
    holdings: VecDeque<Holding>,
    surveyed: Option<Instant>,
}

impl Spares {
    /// Rule 2: gives up the first holding that meets `need`, and says how many bytes that frees.
    pub fn give_up_one(&mut self, capacity: &Capacity, need: Need<'_>) -> Option<usize> {
        let now = Instant::now();
        self.forget_if_old(now);
        if self.surveyed.is_none() {
            self.holdings = ranked(survey(capacity, Ground::Stalled, now)).into();
            self.surveyed = Some(now);
        }
        loop {
            let index = self.holdings.iter().position(|holding| holding.meets(need))?;
            let holding = self.holdings.remove(index)?;
            if holding.give_up(now) {
                return Some(holding.bytes);
            }
        }
    }

    pub fn forget_if_old(&mut self, now: Instant) {
        if self.surveyed.is_some_and(|surveyed| now - surveyed > SURVEY_LASTS) {
            *self = Self::default();
        }
    }
}

/// Rule 3: frees the excess of `usage`, as far as it may. What is idle or stalled goes first.
/// Returns the networks that lost a connection which was neither.
pub(super) fn cut(capacity: &Capacity, usage: &Usage, now: Instant) -> IntSet<u64> {
    let mut networks = IntSet::default();
    if usage.excess() == 0 {
        return networks;
    }
    let (unreserved, spare) = survey(capacity, Ground::Unreserved, now)
        .into_iter()
        .partition(|holding| holding.ground == Ground::Unreserved);
    let mut unreserved = ranked(unreserved);
    unreserved.retain(|holding| holding.rank > usage.headroom() / SPARED_NETWORKS);

    let mut freed = leaving(capacity);
    for holding in ranked(spare).into_iter().chain(unreserved) {
        if freed >= usage.excess() {
            break;
        }
        // A connection that an earlier turn evicted counts again, until it has gone.
        holding.give_up(now);
        freed += holding.bytes;
        if holding.ground == Ground::Unreserved && matches!(holding.part, Part::Connection) {
            networks.insert(holding.holder.network);
        }
    }
    networks
}

/// What the requests hold that have been given up, and whose tasks have yet to let go of it.
fn leaving(capacity: &Capacity) -> usize {
    let mut bytes = 0;
    for connection in capacity.all_connections() {
        let state = connection.state.lock();
        for (_, request) in &state.requests {
            if request.reservation.is_none() && request.places.strong_count() > 0 {
                let snapshot = request.progress.snapshot();
                bytes += (snapshot.queued + snapshot.at_gateway) as usize;
            }
        }
    }
    bytes
}

/// Sorts `holdings` so that each in turn comes from the network that then holds most, and is the
/// one there that has stood still for longest.
fn ranked(mut holdings: Vec<Holding>) -> Vec<Holding> {
    holdings.sort_unstable_by_key(|holding| Reverse(holding.since));
    let mut networks: IntMap<u64, usize> = IntMap::default();
    for holding in &mut holdings {
        let held = networks.entry(holding.holder.network).or_default();
        *held += holding.bytes;
        holding.rank = *held;
    }
    holdings.sort_unstable_by_key(|holding| (Reverse(holding.rank), holding.since));
    holdings
}

/// All that may be given up on the `harshest` ground, or a milder one.
fn survey(capacity: &Capacity, harshest: Ground, now: Instant) -> Vec<Holding> {
    let mut holdings = Vec::new();
    for (index, connection) in capacity.all_connections().iter().enumerate() {
        let state = connection.state.lock();
        let sending_to = state.sending.as_ref().map(|reservation| reservation.client);
        let owner = state.client.or(sending_to).unwrap_or(Holder::standing_alone(index));
        let since = state.activity.since();
        let holding = |part, ground, bytes| Holding {
            connection: Arc::downgrade(connection),
            part,
            ground,
            holder: owner,
            bytes,
            since,
            permits: Vec::new(),
            rank: 0,
        };

        let unadmitted = REQUEST * unadmitted(&state).count();
        match connection_ground(&state, now) {
            Some(ground) if ground <= harshest => {
                let bytes = CONNECTION + unadmitted + state.head_length + state.buffers.total();
                let permits = connection_permits(&state);
                holdings.push(Holding { permits, ..holding(Part::Connection, ground, bytes) });
            }
            None if harshest == Ground::Unreserved => {
                let bytes = unadmitted + input_behind_requests(&state);
                if bytes > 0 {
                    holdings.push(holding(Part::Unadmitted, Ground::Unreserved, bytes));
                }
            }
            _ => {}
        }
        for (slot, request) in &state.requests {
            let Some(reservation) = &request.reservation else { continue };
            let snapshot = request.progress.snapshot();
            if let Some(ground) = request_ground(&state, request, &snapshot)
                && ground <= harshest
            {
                let part = Part::Request(slot, request.progress.clone());
                holdings.push(Holding {
                    holder: reservation.client,
                    since: snapshot.moved,
                    permits: request_permits(request),
                    ..holding(part, ground, request_bytes(&state, &snapshot))
                });
            }
        }
    }
    holdings
}

fn request_bytes(state: &State, snapshot: &Snapshot) -> usize {
    let in_passing = IN_PASSING.min(snapshot.uploaded + snapshot.answer_bytes);
    let in_socket = state.buffers.total() / state.requests.len();
    REQUEST + in_socket + (in_passing + snapshot.queued + snapshot.at_gateway) as usize
}

fn connection_permits(state: &State) -> Vec<CapacityId> {
    let sending = state.sending.as_ref().map(|reservation| &*reservation.permit);
    state.permit.iter().chain(sending).map(|permit| permit.capacity()).collect()
}

fn request_permits(request: &Request) -> Vec<CapacityId> {
    let mut permits = Vec::new();
    if let Some(reservation) = &request.reservation {
        permits.push(reservation.permit.capacity());
    }
    if let Some(places) = request.places.upgrade() {
        permits.extend(places.permits.lock().iter().map(|permit| permit.capacity()));
    }
    permits
}

impl Holding {
    fn meets(&self, need: Need<'_>) -> bool {
        match need {
            Need::PartOf(shares, asker) => {
                // A pause costs nobody a request for the sake of a network that holds more.
                let is_fair =
                    |asker| self.ground == Ground::Idle || shares.has_as_much(self.holder, asker);
                self.permits.contains(&shares.id()) && asker.is_none_or(is_fair)
            }
            Need::ConnectionOf(client) => {
                matches!(self.part, Part::Connection) && self.holder.client == client.client
            }
            Need::Memory => true,
        }
    }

    /// Gives it up, unless it is gone or the ground for that has. True if this call did so.
    fn give_up(&self, now: Instant) -> bool {
        let Some(connection) = self.connection.upgrade() else { return false };
        let mut state = connection.state.lock();
        let is_given_up = match &self.part {
            Part::Connection => self.evict(&connection, &mut state, now),
            Part::Request(slot, progress) => {
                let is_listed = |request: &Request| request.progress.is_same(progress);
                state.requests.get(*slot).is_some_and(is_listed)
                    && self.give_up_request(&mut state, *slot)
            }
            Part::Unadmitted => {
                state.must_drop_input = input_behind_requests(&state) > 0;
                let mut is_given_up = state.must_drop_input;
                for slot in unadmitted(&state).collect::<Vec<_>>() {
                    is_given_up |= self.give_up_request(&mut state, slot);
                }
                is_given_up
            }
        };
        drop(state);
        if is_given_up {
            connection.task.wake();
            self.report();
        }
        is_given_up
    }

    fn evict(&self, connection: &Connection, state: &mut State, now: Instant) -> bool {
        if state.is_evicted || !self.allows(connection_ground(state, now)) {
            return false;
        }
        let slots: Vec<usize> = state.requests.iter().map(|(slot, _)| slot).collect();
        for slot in slots {
            self.give_up_request(state, slot);
            // It has moved on in this very moment, and may have been delivered.
            if state.requests[slot].reservation.is_some() {
                return false;
            }
        }
        if state.sending.take().is_some() {
            // Otherwise the kernel would go on holding the answer.
            connection.socket.reset_on_close();
        }
        state.is_evicted = true;
        state.permit = None;
        true
    }

    fn give_up_request(&self, state: &mut State, slot: usize) -> bool {
        let request = &state.requests[slot];
        let is_given_up = request.progress.give_up(|snapshot| {
            let ground = request_ground(state, request, snapshot);
            self.allows(ground).then(|| failure(ground, snapshot))
        });
        if is_given_up {
            let request = &mut state.requests[slot];
            request.reservation = None;
            // Whoever waits for them need not wait for the request's task as well.
            if self.ground == Ground::Stalled {
                request.release_places();
            }
        }
        is_given_up
    }

    /// Whether `ground` is no harsher than the one on which this was chosen.
    fn allows(&self, ground: Option<Ground>) -> bool {
        ground.is_some_and(|ground| ground <= self.ground)
    }

    fn report(&self) {
        match self.ground {
            Ground::Idle => {}
            Ground::Stalled => Notice::StalledRequestCut.log(),
            Ground::Unreserved => {
                METRICS.memory_cuts.inc();
                Notice::MemoryLimit.log();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_holding_comes_from_the_network_that_then_holds_most() {
        let start = Instant::now();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let holdings = (0..random.u64(..100)).map(|number| Holding {
                connection: Weak::new(),
                part: Part::Connection,
                ground: Ground::Idle,
                holder: Holder::standing_alone(random.usize(..5)),
                bytes: random.usize(1..300_000),
                since: start + Duration::from_micros(random.u64(..1000) * 100 + number),
                permits: Vec::new(),
                rank: 0,
            });
            let order = ranked(holdings.collect());
            for (index, first) in order.iter().enumerate() {
                let held_by = |holding: &Holding| -> usize {
                    let is_own = |other: &&Holding| other.holder.network == holding.holder.network;
                    order[index..].iter().filter(is_own).map(|other| other.bytes).sum()
                };
                for later in &order[index..] {
                    assert!(held_by(first) >= held_by(later), "seed {seed}");
                    let is_neighbour = later.holder.network == first.holder.network;
                    assert!(!is_neighbour || first.since <= later.since, "seed {seed}");
                }
            }
        }
    }
}
