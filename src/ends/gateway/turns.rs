//! Which requests are at the mint, and whose turn comes next.
//!
//! Every request at the mint holds a place. A melt needs no more, since it mostly waits for
//! Lightning. Any other call costs the mint CPU, which its wallets without OHTTP need too. So it
//! also needs one of a few turns, and waits for that in its caller's line. A caller that has been
//! served goes to the back, with its network. Places and turns are both held in fair shares.
//!
//! Calls that may wait for the mint's Lightning node have a lane of their own, so that a node that
//! hangs holds up no swap.

use std::{collections::VecDeque, pin::pin, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};

use super::{admission::PER_CALLER, refusal::Refusal};
use crate::capacity::{Holder, SharePermit, Shares};

/// The fewest turns in a lane. An operator who gives a large mint more places gets more.
const MIN_TURNS: usize = 4;
const PLACES_PER_WORK_TURN: usize = 64;
const PLACES_PER_QUOTE_TURN: usize = 16;
/// A call that takes longer is waiting for something, and lets the next one in.
const LONGEST_TURN: Duration = Duration::from_secs(10);
/// Less than any client waits for an answer.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

/// What a call asks of the mint.
#[derive(Clone, Copy)]
pub enum Cost {
    /// Little but patience.
    Melt,
    /// Some work, and perhaps a wait for the Lightning node.
    Quote,
    Work,
}

pub struct Turns {
    max_in_flight: usize,
    places: Shares,
    work: Lane,
    quotes: Lane,
}

/// A request's right to be at the mint. It passes on when this is dropped.
pub struct Place<'a> {
    turns: &'a Turns,
    /// None while the request waits.
    permits: Option<Permits>,
}

struct Permits {
    _place: SharePermit,
    /// None for a melt, and once the turn is over.
    turn: Option<SharePermit>,
}

struct Lane {
    capacity: usize,
    turns: Shares,
    /// The next to be served comes first.
    lines: Mutex<Vec<Line>>,
}

struct Line {
    caller: Holder,
    waiting: VecDeque<oneshot::Sender<Permits>>,
}

impl Turns {
    pub fn new(max_in_flight: usize) -> Self {
        Self {
            max_in_flight,
            places: Shares::new(PER_CALLER),
            work: Lane::new(max_in_flight / PLACES_PER_WORK_TURN),
            quotes: Lane::new(max_in_flight / PLACES_PER_QUOTE_TURN),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.places.in_use()
    }

    pub async fn wait(&self, caller: Holder, cost: Cost) -> Result<Place<'_>, Refusal> {
        let mut place = Place { turns: self, permits: None };
        let Some(lane) = self.lane_for(cost) else {
            let permit = self.try_place(caller).ok_or(Refusal::Busy)?;
            place.permits = Some(Permits { _place: permit, turn: None });
            return Ok(place);
        };
        let served = lane.join(caller);
        self.serve(lane);
        let Ok(Ok(permits)) = timeout(LONGEST_WAIT, served).await else {
            return Err(Refusal::Busy);
        };
        place.permits = Some(permits);
        Ok(place)
    }

    fn lane_for(&self, cost: Cost) -> Option<&Lane> {
        let lane = match cost {
            Cost::Melt => return None,
            Cost::Quote => &self.quotes,
            Cost::Work => &self.work,
        };
        // With so few places, there is no need for turns.
        (lane.capacity < self.max_in_flight).then_some(lane)
    }

    fn try_place(&self, caller: Holder) -> Option<SharePermit> {
        self.places.try_acquire(self.max_in_flight, Some(caller))
    }

    /// Lets in as many of those who wait in `lane` as may go now.
    fn serve(&self, lane: &Lane) {
        let try_permits = |caller| {
            let turn = lane.turns.try_acquire(lane.capacity, Some(caller))?;
            Some(Permits { _place: self.try_place(caller)?, turn: Some(turn) })
        };
        let mut lines = lane.lines.lock();
        lines.retain_mut(|line| {
            line.waiting.retain(|waiter| !waiter.is_closed());
            !line.waiting.is_empty()
        });
        let mut index = 0;
        while let Some(line) = lines.get(index) {
            let Some(permits) = try_permits(line.caller) else {
                index += 1;
                continue;
            };
            let mut line = lines.remove(index);
            if let Some(waiter) = line.waiting.pop_front() {
                let _ = waiter.send(permits);
            }
            // The sort is stable, so it only moves that network's other lines to the back.
            lines.sort_by_key(|other| other.caller.network == line.caller.network);
            if !line.waiting.is_empty() {
                lines.push(line);
            }
            index = 0;
        }
    }

    fn serve_all(&self) {
        self.serve(&self.work);
        self.serve(&self.quotes);
    }
}

impl Place<'_> {
    /// Keeps the place for as long as `asking` takes, but the turn only for a while.
    pub async fn hold_while<T>(mut self, asking: impl Future<Output = T>) -> T {
        let mut asking = pin!(asking);
        if let Ok(answer) = timeout(LONGEST_TURN, &mut asking).await {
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
    fn new(capacity: usize) -> Self {
        Self {
            capacity: capacity.max(MIN_TURNS),
            turns: Shares::new(PER_CALLER),
            lines: Mutex::default(),
        }
    }

    fn join(&self, caller: Holder) -> oneshot::Receiver<Permits> {
        let (waiter, served) = oneshot::channel();
        let mut lines = self.lines.lock();
        match lines.iter_mut().find(|line| line.caller.client == caller.client) {
            Some(line) => line.waiting.push_back(waiter),
            None => lines.push(Line { caller, waiting: VecDeque::from([waiter]) }),
        }
        served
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
    async fn call(turns: &Turns, caller: Holder, cost: Cost, takes: Duration) -> Option<Duration> {
        let start = Instant::now();
        let place = turns.wait(caller, cost).await.ok()?;
        let waited = start.elapsed();
        place.hold_while(sleep(takes)).await;
        Some(waited)
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_waits_for_one_call_of_each_network_at_most_however_long_their_lines() {
        for (networks, clients) in [(1_u32, 1), (1, 200), (5, 1), (5, 40)] {
            let turns = Turns::new(256);
            let flooder = |number| caller(number % networks, number / networks % clients);
            let flood = (0..400).map(|number| call(&turns, flooder(number), Cost::Work, CALL));
            let newcomer = async {
                for _ in 0..20 {
                    sleep(CALL / 3).await;
                    assert!(turns.in_flight() <= MIN_TURNS);
                    let waited = call(&turns, caller(99, 0), Cost::Work, CALL).await;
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
        let mut melts = Vec::new();
        for network in 0..5 {
            while let Ok(place) = turns.wait(caller(network, 0), Cost::Melt).await {
                melts.push(place);
            }
        }
        assert!(melts.len() > 240);
        let crowd = (0..50).map(|_| call(&turns, caller(9, 0), Cost::Work, CALL));
        assert!(join_all(crowd).await.iter().all(Option::is_some));
        assert!(turns.wait(caller(9, 0), Cost::Melt).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_hang_hold_up_no_other_lane_and_their_own_only_for_a_while() {
        let turns = Turns::new(256);
        let relay = caller(1, 0);
        let hanging = |cost| call(&turns, relay, cost, 6 * LONGEST_TURN);
        let (quotes, swap) = tokio::join!(
            biased;
            join_all((0..100).map(|_| hanging(Cost::Quote))),
            call(&turns, relay, Cost::Work, CALL)
        );
        assert_eq!(swap, Some(Duration::ZERO));
        assert!(quotes.contains(&Some(LONGEST_TURN)) && quotes.contains(&None));
        assert!(turns.quotes.lines.lock().is_empty());
    }
}
