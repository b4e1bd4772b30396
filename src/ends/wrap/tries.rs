//! Trying relays in turn, until one of them gives an answer that counts.
//!
//! The next try starts as soon as one fails, or when the latest has been silent for a while. Only
//! an answer ends a try that is open, since anything else may be a relay's forgery. A relay that
//! has failed rests before its next try, and its `Retry-After` binds no other.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep_until};

use super::trouble::{Kind, Trouble};

/// How long a try may be silent before the next starts beside it.
pub const SILENCE: Duration = Duration::from_secs(10);
/// How long until a relay whose tries are all silent gets another, as they may be dead.
const LONG_SILENCE: Duration = Duration::from_secs(90);
/// A relay's rests after its failures, in seconds. It has one try more than there are rests.
const RESTS: [u64; 3] = [1, 4, 4];
/// The same where no answer came at all, which may mean that the device is changing networks.
const RESTS_WHILE_OFFLINE: [u64; 3] = [1, 6, 20];
/// The longest `Retry-After` that is waited for, and the same if the request was only refused.
const PATIENCE: u64 = 30;
const PATIENCE_WITH_REFUSALS: u64 = 1;

/// How often each relay is tried.
#[derive(Clone, Copy, PartialEq)]
pub enum Persistence {
    Once,
    Repeated,
}

struct Record {
    tries: usize,
    open: usize,
    rests_until: Instant,
    /// Why its latest try failed.
    trouble: Option<Trouble>,
}

struct Schedule {
    relays: Vec<Record>,
    max_tries: usize,
    /// Until when the latest try is left alone.
    quiet_until: Instant,
    /// Whether a try has failed in a way that a delivered request may.
    may_be_delivered: bool,
}

/// The first success of `attempt`, and which of `relays` gave it. There must be at least one.
pub async fn first_answer<'a, R, T, F: Future<Output = Result<T, Trouble>>>(
    relays: &'a [R],
    persistence: Persistence,
    attempt: impl Fn(&'a R) -> F,
) -> Result<(usize, T), Trouble> {
    let mut schedule = Schedule::new(relays.len(), persistence);
    let mut open = FuturesUnordered::new();
    loop {
        let next = schedule.next();
        let (index, due) = next.unwrap_or((0, Instant::now()));
        tokio::select! {
            biased;
            Some((index, result)) = open.next() => match result {
                Ok(answer) => return Ok((index, answer)),
                Err(trouble) => schedule.note_failure(index, trouble),
            },
            () = wait_until(due), if next.is_some() => {
                schedule.note_start(index);
                let trying = attempt(&relays[index]);
                open.push(async move { (index, trying.await) });
            }
            else => return Err(schedule.into_trouble()),
        }
    }
}

/// A timer that is due already would still cost a millisecond.
async fn wait_until(due: Instant) {
    if due > Instant::now() {
        sleep_until(due).await;
    }
}

impl Schedule {
    fn new(relays: usize, persistence: Persistence) -> Self {
        let now = Instant::now();
        let max_tries = match persistence {
            Persistence::Once => 1,
            Persistence::Repeated => RESTS.len() + 1,
        };
        let unused = |_| Record { tries: 0, open: 0, rests_until: now, trouble: None };
        let relays = (0..relays).map(unused).collect();
        Self { relays, max_tries, quiet_until: now, may_be_delivered: false }
    }

    /// Which relay is tried next, and when; None if none is, unless an open try fails.
    fn next(&self) -> Option<(usize, Instant)> {
        let is_any_open = self.relays.iter().any(|relay| relay.open > 0);
        let patience =
            if self.may_be_delivered || is_any_open { PATIENCE } else { PATIENCE_WITH_REFUSALS };
        let is_usable = |relay: &Record| {
            let wait = relay.trouble.as_ref().and_then(|trouble| trouble.retry_after).unwrap_or(0);
            relay.tries < self.max_tries && wait <= patience
        };
        let usable = self.relays.iter().enumerate().filter(|(_, relay)| is_usable(relay));
        let (index, relay) = usable.min_by_key(|(_, relay)| relay.rests_until)?;
        Some((index, relay.rests_until.max(self.quiet_until)))
    }

    fn note_start(&mut self, index: usize) {
        let now = Instant::now();
        let is_only = self.relays.len() == 1;
        let relay = &mut self.relays[index];
        relay.tries += 1;
        relay.open += 1;
        // An only relay stands in for the next one too.
        if !is_only || relay.open > 1 {
            relay.rests_until = now + LONG_SILENCE;
        }
        self.quiet_until = now + SILENCE;
    }

    fn note_failure(&mut self, index: usize, trouble: Trouble) {
        let now = Instant::now();
        let relay = &mut self.relays[index];
        self.may_be_delivered |=
            matches!(trouble.kind, Kind::Broken | Kind::KeyRefused | Kind::Other);
        let is_offline = matches!(trouble.kind, Kind::Broken | Kind::NotReached);
        let rests = if is_offline && self.may_be_delivered { RESTS_WHILE_OFFLINE } else { RESTS };
        let rest = rests.get(relay.tries - 1).copied().unwrap_or(0);
        let asked = trouble.retry_after.unwrap_or(0).min(PATIENCE);
        relay.open -= 1;
        relay.rests_until = now + Duration::from_secs(rest.max(asked));
        self.quiet_until = now;
        // A later refusal says less of the request's fate than an earlier loss.
        let weightier = match relay.trouble.take() {
            Some(earlier) if earlier.weight() > trouble.weight() => earlier,
            _ => trouble.clone(),
        };
        relay.trouble = Some(Trouble { retry_after: trouble.retry_after, ..weightier });
    }

    fn into_trouble(self) -> Trouble {
        let troubles = self.relays.into_iter().rev().filter_map(|relay| relay.trouble);
        let no_relay = || Trouble::new("there is no relay", "name one with --relay");
        troubles.max_by_key(Trouble::weight).unwrap_or_else(no_relay)
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, future::pending};

    use tokio::time::{sleep, timeout};

    use super::*;

    /// What a relay does with each of its tries. The last is repeated.
    #[derive(Clone, Copy)]
    enum Does {
        AnswerAfter(u64),
        Fail,
        Break,
        BeDown,
        Limit(u64),
        Hold,
    }
    use Does::{AnswerAfter, BeDown, Break, Fail, Hold, Limit};

    /// Each try's relay and second, and the relay that answered or the kind of trouble.
    async fn run(relays: &[&[Does]]) -> (Vec<(usize, u64)>, Result<usize, Kind>) {
        let start = Instant::now();
        let tries = RefCell::new(Vec::new());
        let attempt = async |&index: &usize| {
            let earlier = tries.borrow().iter().filter(|(relay, _)| *relay == index).count();
            tries.borrow_mut().push((index, start.elapsed().as_secs()));
            let trouble = Trouble::new("", "");
            match relays[index][earlier.min(relays[index].len() - 1)] {
                AnswerAfter(seconds) => sleep(Duration::from_secs(seconds)).await,
                Fail => return Err(trouble),
                Break => return Err(trouble.of_kind(Kind::Broken)),
                BeDown => return Err(trouble.of_kind(Kind::NotReached)),
                Limit(seconds) => {
                    let retry_after = Some(seconds);
                    return Err(Trouble { retry_after, ..trouble.of_kind(Kind::RateLimited) });
                }
                Hold => pending().await,
            }
            Ok(())
        };
        let indices: Vec<usize> = (0..relays.len()).collect();
        let trying = first_answer(&indices, Persistence::Repeated, attempt);
        let outcome = timeout(Duration::from_secs(3600), trying).await.unwrap();
        (tries.take(), outcome.map(|(index, ())| index).map_err(|trouble| trouble.kind))
    }

    #[tokio::test(start_paused = true)]
    async fn whatever_one_relay_does_the_other_is_tried_in_time_and_its_answer_is_awaited() {
        for dishonest in [Fail, BeDown, Limit(1), Limit(u64::MAX), Hold] {
            let (tries, outcome) = run(&[&[dishonest], &[Fail, AnswerAfter(300)]]).await;
            assert_eq!(outcome, Ok(1));
            assert!(tries[1].0 == 1 && tries[1].1 <= 10 && tries.len() <= 8, "{tries:?}");
            assert_eq!(run(&[&[AnswerAfter(300)], &[dishonest]]).await.1, Ok(0));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_only_relay_is_tried_a_few_times() {
        let all_failed = (vec![(0, 0), (0, 1), (0, 5), (0, 9)], Err(Kind::Other));
        assert_eq!(run(&[&[Fail]]).await, all_failed);
        assert_eq!(run(&[&[Hold, AnswerAfter(0)]]).await, (vec![(0, 0), (0, 10)], Ok(0)));
        assert_eq!(run(&[&[AnswerAfter(80)]]).await.0.len(), 2);
        assert_eq!(run(&[&[Hold, Hold, AnswerAfter(0)]]).await.0.last(), Some(&(0, 100)));
        assert_eq!(run(&[&[AnswerAfter(9)], &[Fail]]).await.0.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn the_tries_outlast_a_change_of_networks_with_any_number_of_relays() {
        let first: &[Does] = &[Break, BeDown];
        for relays in [&[first][..], &[first, &[BeDown]], &[first, &[BeDown], &[BeDown]]] {
            assert_eq!(run(relays).await.0.last().unwrap().1, 27);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_429_is_reported_if_no_relay_took_the_request_and_is_waited_out_if_one_may_have() {
        assert_eq!(run(&[&[Limit(7)]]).await, (vec![(0, 0)], Err(Kind::RateLimited)));
        assert_eq!(run(&[&[BeDown], &[Limit(7)]]).await.1, Err(Kind::RateLimited));
        assert_eq!(run(&[&[Fail, Limit(60)], &[Limit(60)]]).await.1, Err(Kind::Other));
        let collected = (vec![(0, 0), (0, 1), (0, 8)], Ok(0));
        assert_eq!(run(&[&[Fail, Limit(7), AnswerAfter(0)]]).await, collected);
        assert_eq!(run(&[&[Hold], &[Limit(7), AnswerAfter(0)]]).await.1, Ok(1));
    }
}
