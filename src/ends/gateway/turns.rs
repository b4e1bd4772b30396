//! Which requests are at the mint, and whose turn comes next.
//!
//! A call costs the mint CPU, which its wallets without OHTTP need too. So it needs one of a few
//! turns, and waits for that in its caller's line. A caller that has been served goes to the back,
//! with its network. A turn lasts until the answer, or for as long as the call can have needed the
//! CPU: a melt soon only waits for Lightning, and from then on holds no more than a place.
//!
//! Each kind of call has its own turns and its own fair shares of the places. So neither slow melts
//! nor a Lightning node that hangs hold up a swap.

use std::{collections::VecDeque, pin::pin, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

use super::{admission::PER_CALLER, refusal::Refusal};
use crate::capacity::{Holder, SharePermit, Shares};

/// The fewest turns in a lane. An operator who gives a large mint more places gets more.
const MIN_TURNS: usize = 4;
const PLACES_PER_TURN: usize = 64;
/// The turn of a call that may wait for Lightning: this much, and more for each KiB of it.
const SHORTEST_TURN: Duration = Duration::from_millis(50);
const TURN_PER_KIB: Duration = Duration::from_millis(25);
/// Any call that takes longer is waiting for something.
const LONGEST_TURN: Duration = Duration::from_secs(10);
/// Less than any client waits for an answer.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It may wait minutes for a payment.
    Melt,
    /// It may wait for the Lightning node to make or look up an invoice.
    Invoice,
    /// It costs nothing but CPU.
    Work,
}

pub struct Turns {
    max_in_flight: usize,
    /// Every request at the mint.
    places: Shares,
    melts: Lane,
    invoices: Lane,
    work: Lane,
}

/// A request's right to be at the mint. It passes on when this is dropped.
pub struct Place<'a> {
    turns: &'a Turns,
    turn_lasts: Duration,
    /// None while the request waits.
    permits: Option<HeldPermits>,
}

struct HeldPermits {
    _place: SharePermit,
    /// Of its lane's places; None where there are no turns.
    _share: Option<SharePermit>,
    /// None once the turn is over, and where there are no turns.
    turn: Option<SharePermit>,
}

struct Lane {
    max_turns: usize,
    turns: Shares,
    max_places: usize,
    places: Shares,
    /// The next to be served comes first.
    lines: Mutex<Vec<Line>>,
}

struct Line {
    caller: Holder,
    waiting: VecDeque<Waiter>,
}

struct Waiter {
    /// A melt's share of its lane's places; None for a call that gets that with its turn.
    share: Option<SharePermit>,
    served: oneshot::Sender<HeldPermits>,
}

impl Turns {
    pub fn new(max_in_flight: usize) -> Self {
        let turns = MIN_TURNS.max(max_in_flight / PLACES_PER_TURN);
        // So that one caller, with its share of all three lanes, still leaves places free.
        let some_places = turns.max(max_in_flight / 4);
        Self {
            max_in_flight,
            places: Shares::new(PER_CALLER),
            melts: Lane::new(turns, max_in_flight),
            invoices: Lane::new(turns, some_places),
            work: Lane::new(turns, 4 * turns),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.places.in_use()
    }

    /// Waits for the turn of a call whose body has `length` bytes.
    pub async fn wait(
        &self,
        caller: Holder,
        kind: Kind,
        length: usize,
    ) -> Result<Place<'_>, Refusal> {
        let mut place = Place { turns: self, turn_lasts: kind.turn_for(length), permits: None };
        // With so few places there is no need for turns.
        if self.max_in_flight <= MIN_TURNS {
            let permit = self.places.try_acquire(self.max_in_flight, Some(caller));
            let permit = permit.ok_or(Refusal::Busy)?;
            place.permits = Some(HeldPermits { _place: permit, _share: None, turn: None });
            return Ok(place);
        }
        let lane = match kind {
            Kind::Melt => &self.melts,
            Kind::Invoice => &self.invoices,
            Kind::Work => &self.work,
        };
        // Melts keep their places for so long that it is no use waiting for one.
        let share = match kind {
            Kind::Melt => Some(lane.try_place(caller).ok_or(Refusal::Busy)?),
            Kind::Invoice | Kind::Work => None,
        };
        let served = lane.join(caller, share);
        self.serve(lane);
        let Ok(Ok(permits)) = timeout(LONGEST_WAIT, served).await else {
            return Err(Refusal::Busy);
        };
        place.permits = Some(permits);
        Ok(place)
    }

    /// Lets in as many of those who wait in `lane` as may go now.
    fn serve(&self, lane: &Lane) {
        let mut lines = lane.lines.lock();
        lines.retain_mut(|line| {
            line.waiting.retain(|waiter| !waiter.served.is_closed());
            !line.waiting.is_empty()
        });
        while let Some(index) = lines.iter_mut().position(|line| self.serve_first(lane, line)) {
            let line = lines.remove(index);
            // The sort is stable, so it only moves that network's other lines to the back.
            lines.sort_by_key(|other| other.caller.network == line.caller.network);
            if !line.waiting.is_empty() {
                lines.push(line);
            }
        }
    }

    /// Lets the first of `line` in, if it may go now.
    fn serve_first(&self, lane: &Lane, line: &mut Line) -> bool {
        let Some(permits) = self.try_permits(lane, line) else { return false };
        if let Some(waiter) = line.waiting.pop_front() {
            let _ = waiter.served.send(permits);
        }
        true
    }

    fn try_permits(&self, lane: &Lane, line: &mut Line) -> Option<HeldPermits> {
        let turn = lane.turns.try_acquire(lane.max_turns, Some(line.caller))?;
        let place = self.places.try_acquire(self.max_in_flight, None)?;
        let share =
            line.waiting.front_mut()?.share.take().or_else(|| lane.try_place(line.caller))?;
        Some(HeldPermits { _place: place, _share: Some(share), turn: Some(turn) })
    }

    fn serve_all(&self) {
        for lane in [&self.melts, &self.work, &self.invoices] {
            self.serve(lane);
        }
    }
}

impl Kind {
    fn turn_for(self, length: usize) -> Duration {
        if self == Self::Work {
            return LONGEST_TURN;
        }
        let kibibytes = u32::try_from(length / 1024).unwrap_or(u32::MAX);
        LONGEST_TURN.min(SHORTEST_TURN + TURN_PER_KIB.saturating_mul(kibibytes))
    }
}

impl Place<'_> {
    /// Keeps the place for as long as `asking` takes, but the turn only for a while.
    pub async fn hold_while<T>(mut self, asking: impl Future<Output = T>) -> T {
        let mut asking = pin!(asking);
        if let Ok(answer) = timeout(self.turn_lasts, &mut asking).await {
            return answer;
        }
        if let Some(permits) = &mut self.permits {
            permits.turn = None;
        }
        self.turns.serve_all();
        asking.await
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.permits = None;
        self.turns.serve_all();
    }
}

impl Lane {
    fn new(max_turns: usize, max_places: usize) -> Self {
        Self {
            max_turns,
            turns: Shares::new(PER_CALLER),
            max_places,
            places: Shares::new(PER_CALLER),
            lines: Mutex::default(),
        }
    }

    fn try_place(&self, caller: Holder) -> Option<SharePermit> {
        self.places.try_acquire(self.max_places, Some(caller))
    }

    fn join(&self, caller: Holder, share: Option<SharePermit>) -> oneshot::Receiver<HeldPermits> {
        let (served, awaited) = oneshot::channel();
        let waiter = Waiter { share, served };
        let mut lines = self.lines.lock();
        match lines.iter_mut().find(|line| line.caller.client == caller.client) {
            Some(line) => line.waiting.push_back(waiter),
            None => lines.push(Line { caller, waiting: VecDeque::from([waiter]) }),
        }
        awaited
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep};

    use super::*;
    use crate::client_id::Client;

    const CALL: Duration = Duration::from_millis(100);

    fn caller(network: u32, client: u32) -> Holder {
        Client::numbered((network << 8) + client).into()
    }

    /// How long the call waited for its turn; None if it got none.
    async fn call(turns: &Turns, caller: Holder, kind: Kind, takes: Duration) -> Option<Duration> {
        let start = Instant::now();
        let place = turns.wait(caller, kind, 0).await.ok()?;
        let waited = start.elapsed();
        place.hold_while(sleep(takes)).await;
        Some(waited)
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_waits_for_one_call_of_each_network_at_most_however_long_their_lines() {
        for (networks, clients) in [(1_u32, 1), (1, 200), (5, 1), (5, 40)] {
            let turns = Turns::new(256);
            let flooder = |number| caller(number % networks, number / networks % clients);
            let flood = (0..400).map(|number| call(&turns, flooder(number), Kind::Work, CALL));
            let newcomer = async {
                for _ in 0..20 {
                    sleep(CALL / 3).await;
                    assert!(turns.in_flight() <= MIN_TURNS);
                    let waited = call(&turns, caller(99, 0), Kind::Work, CALL).await;
                    assert!(waited.unwrap() <= CALL * networks.div_ceil(3), "{waited:?}");
                }
            };
            let (flood, ()) = tokio::join!(join_all(flood), newcomer);
            assert!(flood.iter().all(Option::is_some));
            assert_eq!(turns.in_flight(), 0);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_relays_crowd_is_served_while_five_networks_hold_all_the_places_that_they_can() {
        let turns = Turns::new(256);
        let relay = caller(9, 0);
        let slow_melt = |caller| call(&turns, caller, Kind::Melt, 6 * LONGEST_TURN);
        let melts = (0..5 * 300).map(|number| slow_melt(caller(number / 300, 0)));
        let crowd = async {
            sleep(LONGEST_TURN).await;
            assert!(turns.in_flight() > 240);
            let kinds = [Kind::Work, Kind::Invoice].repeat(25);
            let others = join_all(kinds.into_iter().map(|kind| call(&turns, relay, kind, CALL)));
            let (own_melt, others) = tokio::join!(biased; slow_melt(relay), others);
            assert!(own_melt.is_some() && others.iter().all(Option::is_some));
        };
        tokio::join!(join_all(melts), crowd);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_lightning_node_holds_up_no_swap_and_a_crowd_of_polls_is_served() {
        for (node_takes, all_are_served) in [(5, true), (60, false)] {
            let turns = Turns::new(256);
            let relay = caller(1, 0);
            let poll = |_| call(&turns, relay, Kind::Invoice, Duration::from_secs(node_takes));
            let swap = async {
                sleep(Duration::from_secs(3)).await;
                call(&turns, relay, Kind::Work, CALL).await
            };
            let (polls, swap) = tokio::join!(join_all((0..80).map(poll)), swap);
            assert_eq!(swap, Some(Duration::ZERO));
            assert_eq!(polls.iter().all(Option::is_some), all_are_served);
            assert!(turns.invoices.lines.lock().is_empty());
        }
    }

    /// Nutshell needs about 3 ms for each KiB of a melt that it then refuses.
    #[tokio::test(start_paused = true)]
    async fn melts_that_only_cost_cpu_do_not_pile_up_at_the_mint() {
        for kibibytes in [1, 8, 200] {
            let turns = Turns::new(256);
            let cpu = tokio::sync::Mutex::new(());
            let bogus_melt = async |_| {
                let Ok(place) = turns.wait(caller(1, 0), Kind::Melt, kibibytes * 1024).await else {
                    return;
                };
                assert!(turns.in_flight() <= MIN_TURNS);
                let working = async {
                    let _busy = cpu.lock().await;
                    sleep(Duration::from_millis(5 + 3 * kibibytes as u64)).await;
                };
                place.hold_while(working).await;
            };
            join_all((0..250).map(bogus_melt)).await;
        }
    }
}
