//! A value that is fetched once for all clients: a mint's gateway, an opt-in, keys, a token.
//! One fetch runs at a time, in a task of its own, and failures are retried with back-off.
//!
//! A value is due for a refresh at one age, and expires at a later one. In between, it outlasts
//! failed refreshes, unless a failure is a definite no. With no usable value, a caller waits for
//! the fetch under way, or gets the latest failure if none is.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

use crate::failure::{Failure, UpstreamError};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// How often a gateway's complaints can bring a refresh forward.
const EARLY_REFRESH_GAP: Duration = Duration::from_secs(60);
pub const FOREVER: Duration = Duration::from_secs(20 * 365 * 24 * 3600);

pub struct Cached<T> {
    fetch: Fetch<T>,
    state: Mutex<State<T>>,
}

/// Fetches a new value. It is given the value that it replaces, if there is one.
type Fetch<T> =
    Box<dyn Fn(Option<T>) -> BoxFuture<'static, Result<CacheEntry<T>, FetchError>> + Send + Sync>;

/// A fetched value, and how long it holds.
#[derive(Clone)]
pub struct CacheEntry<T> {
    pub value: T,
    /// The age at which a refresh is due.
    pub refresh_after: Duration,
    pub refresh: Refresh,
    /// While refreshes fail, the value is used up to this age.
    pub expire_after: Duration,
}

/// What callers do while a value that is still usable is being refreshed.
#[derive(Clone, Copy, PartialEq)]
pub enum Refresh {
    /// They wait for the new value, unless the fetch before this one failed.
    Awaited,
    /// They get the old value at once.
    InBackground,
}

pub struct FetchError {
    pub failure: Failure,
    /// Whether this is a definite no, which replaces the last good value. Other errors keep it.
    pub is_definite: bool,
    /// When to fetch again; `None` leaves that to the back-off.
    pub retry_after: Option<Duration>,
}

struct State<T> {
    /// The last good value, which may have expired.
    good: Option<Stored<T>>,
    /// Why the latest fetch failed; `None` if it succeeded, or if none has ended yet.
    failure: Option<Failure>,
    /// The wait after the next failure.
    backoff: Duration,
    next_fetch: Instant,
    next_early_refresh: Instant,
    /// Closes when the fetch under way has stored its result; `None` between fetches.
    fetching: Option<watch::Receiver<()>>,
}

#[derive(Clone)]
struct Stored<T> {
    entry: CacheEntry<T>,
    fetched: Instant,
}

impl<T: Clone + Send + 'static> Cached<T> {
    pub fn new<F>(fetch: impl Fn(Option<T>) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<CacheEntry<T>, FetchError>> + Send + 'static,
    {
        let now = Instant::now();
        let state = State {
            good: None,
            failure: None,
            backoff: FIRST_BACKOFF,
            next_fetch: now,
            next_early_refresh: now,
            fetching: None,
        };
        Arc::new(Self {
            fetch: Box::new(move |previous| fetch(previous).boxed()),
            state: Mutex::new(state),
        })
    }

    pub async fn get(self: &Arc<Self>) -> Result<T, Failure> {
        self.get_if(|| Ok(())).await
    }

    /// Like `get`, but `may_fetch` can refuse a fetch that has no value to replace.
    pub async fn get_if(
        self: &Arc<Self>,
        may_fetch: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<T, Failure> {
        let mut fetching = {
            let mut state = self.state.lock();
            let now = Instant::now();
            if state.good.is_none() && state.is_due(now) {
                may_fetch()?;
            }
            self.start_if_due(&mut state, now);
            match &state.fetching {
                Some(fetching) if state.must_wait(now) => fetching.clone(),
                _ => return state.result(now),
            }
        };
        // Nothing is ever sent, so this returns when the channel closes.
        let _ = fetching.changed().await;
        self.state.lock().result(Instant::now())
    }

    /// The value, if there is one, with no fetch.
    pub fn peek(&self) -> Option<T> {
        self.state.lock().result(Instant::now()).ok()
    }

    /// Why there is no value; `None` if there is one, or if no fetch has failed.
    pub fn outage(&self) -> Option<Failure> {
        let state = self.state.lock();
        if state.usable(Instant::now()).is_some() { None } else { state.failure }
    }

    /// Takes over the last good value of the cache that this one replaces.
    pub fn adopt(&self, old: &Self, convert: impl FnOnce(T) -> Option<T>) {
        let old = old.state.lock();
        let Some(Stored { entry, fetched }) = old.good.clone() else { return };
        let Some(value) = convert(entry.value.clone()) else { return };
        let mut state = self.state.lock();
        state.good = Some(Stored { entry: CacheEntry { value, ..entry }, fetched });
        state.next_fetch = old.next_fetch;
    }

    pub fn refresh_if_due(self: &Arc<Self>) {
        self.start_if_due(&mut self.state.lock(), Instant::now());
    }

    /// Refreshes now, because the value seems to be rejected. It does so at most once in
    /// `EARLY_REFRESH_GAP`, and not while fetches fail.
    pub fn refresh_early(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let now = Instant::now();
        if state.good.is_some() && state.failure.is_none() && now >= state.next_early_refresh {
            state.next_early_refresh = now + EARLY_REFRESH_GAP;
            state.next_fetch = now;
            self.start_if_due(&mut state, now);
        }
    }

    fn start_if_due(self: &Arc<Self>, state: &mut State<T>, now: Instant) {
        if !state.is_due(now) {
            return;
        }
        let (done, fetching) = watch::channel(());
        state.fetching = Some(fetching);
        let previous = state.good.as_ref().map(|good| good.entry.value.clone());
        let fetch = (self.fetch)(previous);
        let this = self.clone();
        tokio::spawn(async move {
            let result = fetch.await;
            this.state.lock().store(result, Instant::now());
            drop(done);
        });
    }
}

impl<T: Clone> State<T> {
    fn is_due(&self, now: Instant) -> bool {
        self.fetching.is_none() && now >= self.next_fetch
    }

    /// The last good value, unless it has expired.
    fn usable(&self, now: Instant) -> Option<&CacheEntry<T>> {
        let Stored { entry, fetched } = self.good.as_ref()?;
        if now < *fetched + entry.expire_after { Some(entry) } else { None }
    }

    /// Whether a caller waits for the fetch under way.
    fn must_wait(&self, now: Instant) -> bool {
        match self.usable(now) {
            Some(entry) => entry.refresh == Refresh::Awaited && self.failure.is_none(),
            None => true,
        }
    }

    fn result(&self, now: Instant) -> Result<T, Failure> {
        match self.usable(now) {
            Some(entry) => Ok(entry.value.clone()),
            None => Err(self.failure.unwrap_or(Failure::Gateway(UpstreamError::Protocol))),
        }
    }

    fn store(&mut self, result: Result<CacheEntry<T>, FetchError>, now: Instant) {
        self.fetching = None;
        match result {
            Ok(entry) => {
                self.failure = None;
                self.backoff = FIRST_BACKOFF;
                self.next_fetch = now + entry.refresh_after;
                self.good = Some(Stored { entry, fetched: now });
            }
            Err(error) => {
                if error.is_definite {
                    self.good = None;
                }
                self.failure = Some(error.failure);
                self.next_fetch = now + error.retry_after.unwrap_or(self.backoff);
                self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
            }
        }
    }
}

impl From<UpstreamError> for FetchError {
    fn from(error: UpstreamError) -> Self {
        Failure::Gateway(error).into()
    }
}

impl From<Failure> for FetchError {
    fn from(failure: Failure) -> Self {
        Self { failure, is_definite: false, retry_after: None }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use tokio::time::{advance, sleep};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The n-th fetch takes 10 ms on the paused clock, and gives n or `error(n)`. Also gives the
    /// count of fetches.
    fn counting(
        refresh: Refresh,
        error: fn(u32) -> Option<FetchError>,
    ) -> (Arc<Cached<u32>>, Arc<AtomicU32>) {
        let fetches = Arc::new(AtomicU32::new(0));
        let count = fetches.clone();
        let cached = Cached::new(move |_| {
            let value = count.fetch_add(1, SeqCst) + 1;
            async move {
                sleep(SECOND / 100).await;
                let entry = CacheEntry {
                    value,
                    refresh_after: 100 * SECOND,
                    refresh,
                    expire_after: 200 * SECOND,
                };
                match error(value) {
                    Some(error) => Err(error),
                    None => Ok(entry),
                }
            }
        });
        (cached, fetches)
    }

    #[tokio::test(start_paused = true)]
    async fn many_callers_share_one_fetch_and_need_not_wait_for_a_refresh() {
        let (cached, fetches) = counting(Refresh::InBackground, |_| None);
        let values = futures_util::future::join_all((0..50).map(|_| cached.get())).await;
        assert_eq!(values, vec![Ok(1); 50]);
        assert_eq!(fetches.load(SeqCst), 1);
        advance(101 * SECOND).await;
        assert_eq!(cached.get().await, Ok(1));
        assert_eq!(fetches.load(SeqCst), 2);
        sleep(SECOND).await;
        assert_eq!(cached.get().await, Ok(2));
    }

    #[tokio::test(start_paused = true)]
    async fn an_outage_keeps_the_value_until_it_expires_and_backs_off() {
        let (cached, fetches) =
            counting(Refresh::Awaited, |n| (n > 1).then(|| UpstreamError::Refused.into()));
        for _ in 0..199 {
            assert_eq!(cached.get().await, Ok(1));
            sleep(SECOND).await;
        }
        assert!((6..=10).contains(&fetches.load(SeqCst)), "{fetches:?} fetches in 100 s");
        sleep(2 * SECOND).await;
        assert_eq!(cached.get().await, Err(Failure::Gateway(UpstreamError::Refused)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_definite_no_replaces_the_value_for_as_long_as_it_says() {
        let no = |n| {
            (n == 2).then_some(FetchError {
                failure: Failure::NotOptedIn,
                is_definite: true,
                retry_after: Some(50 * SECOND),
            })
        };
        let (cached, _) = counting(Refresh::Awaited, no);
        for (wait, expected) in [
            (0, Ok(1)),
            (101, Err(Failure::NotOptedIn)),
            (49, Err(Failure::NotOptedIn)),
            (2, Ok(3)),
        ] {
            advance(wait * SECOND).await;
            assert_eq!(cached.get().await, expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn early_refreshes_are_rare() {
        let (cached, _) = counting(Refresh::Awaited, |_| None);
        cached.get().await.unwrap();
        for (wait, expected) in [(0, 2), (30, 2), (31, 3)] {
            advance(wait * SECOND).await;
            cached.refresh_early();
            assert_eq!(cached.get().await, Ok(expected));
        }
    }
}
