//! Who gives something up. The mildest step that is called for goes first. Within a step it
//! starts with the network that holds most, with the client there that holds most, and with what
//! has stood still for longest. It stops as soon as enough would be free.

use std::{cmp::Reverse, time::Duration};

use nohash_hasher::IntMap;

use super::pressure::{Pressure, Step};
use crate::capacity::Holder;

/// What a few wallets hold while they connect and send a small request.
const LITTLE: usize = 256 * 1024;

/// A connection or a request, as it stood at one moment.
#[derive(Clone, Copy)]
pub struct Holding {
    pub holder: Holder,
    /// An estimate of what it holds. This ranks it, tells whether its network has only `LITTLE`
    /// unfinished, and counts as freed when it is chosen.
    pub bytes: usize,
    /// The step that may take it; `None` if it is never given up.
    pub step: Option<Step>,
    /// How long it has made no progress.
    pub still_for: Duration,
}

/// A holding that is to be given up.
#[derive(Clone, Copy)]
pub struct Choice {
    /// Its index among the holdings.
    pub index: usize,
    /// The step that takes it.
    pub step: Step,
}

/// Chooses what to give up, in the order in which it is to go.
pub fn choose(pressure: &Pressure, holdings: &[Holding], totals: &Totals) -> Vec<Choice> {
    let mut candidates = Vec::new();
    for (index, holding) in holdings.iter().enumerate() {
        if let Some(step) = totals.step_for(holding)
            && pressure.calls_for(step)
        {
            candidates.push(Candidate {
                step,
                held: Reverse(totals.held_by(holding.holder)),
                still_for: Reverse(holding.still_for),
                index,
            });
        }
    }
    candidates.sort_unstable();
    spare_newcomers(&mut candidates, holdings, pressure.kept_for_newcomers());

    let mut chosen = Vec::new();
    let mut freed = 0;
    for Candidate { step, index, .. } in candidates {
        if freed < pressure.excess(step) {
            freed += holdings[index].bytes;
            chosen.push(Choice { index, step });
        }
    }
    chosen
}

/// Takes those who would go last off the sorted `candidates`, as far as they fit in `kept` bytes.
/// When others have filled the memory with what cannot be given up, a newcomer is the only one
/// left to cut. That would shut it out, and free next to nothing.
fn spare_newcomers(candidates: &mut Vec<Candidate>, holdings: &[Holding], mut kept: usize) {
    while let Some(last) = candidates.last() {
        let bytes = holdings[last.index].bytes;
        if last.step != Step::CutLittle || bytes > kept {
            return;
        }
        kept -= bytes;
        candidates.pop();
    }
}

/// A holding that could be given up. Candidates sort by these fields, from the top down, and the
/// least goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    step: Step,
    held: Reverse<HeldBytes>,
    still_for: Reverse<Duration>,
    index: usize,
}

/// What a client's network holds, and what the client holds itself. They compare in that order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeldBytes {
    network: usize,
    client: usize,
}

/// The bytes that each client and each network holds.
pub struct Totals {
    clients: IntMap<u64, usize>,
    networks: IntMap<u64, usize>,
    /// The part of each network's bytes that some step may take, idle connections included.
    unfinished: IntMap<u64, usize>,
    network_average: usize,
}

impl Totals {
    pub fn of(holdings: &[Holding]) -> Self {
        let mut clients = IntMap::default();
        let mut networks: IntMap<u64, usize> = IntMap::default();
        let mut unfinished = IntMap::default();
        for holding in holdings {
            *clients.entry(holding.holder.client).or_default() += holding.bytes;
            *networks.entry(holding.holder.network).or_default() += holding.bytes;
            if holding.step.is_some() {
                *unfinished.entry(holding.holder.network).or_default() += holding.bytes;
            }
        }
        let network_average = networks.values().sum::<usize>() / networks.len().max(1);
        Self { clients, networks, unfinished, network_average }
    }

    /// Whether `holder`'s network holds at least as much as the average one.
    pub fn is_large(&self, holder: Holder) -> bool {
        self.held_by(holder).network >= self.network_average
    }

    /// The step that takes `holding`. In a network that has little unfinished, the harsh steps wait
    /// until the very last, so that newcomers are spared when others have filled the memory.
    fn step_for(&self, holding: &Holding) -> Option<Step> {
        let step = holding.step?;
        let unfinished = self.unfinished.get(&holding.holder.network).copied().unwrap_or(0);
        if step >= Step::CutUnfinished && unfinished <= LITTLE {
            return Some(Step::CutLittle);
        }
        Some(step)
    }

    fn held_by(&self, holder: Holder) -> HeldBytes {
        HeldBytes {
            network: self.networks.get(&holder.network).copied().unwrap_or(0),
            client: self.clients.get(&holder.client).copied().unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::client_id::Client;

    const STEPS: [Option<Step>; 5] = [
        None,
        Some(Step::CloseIdle),
        Some(Step::CutStalled),
        Some(Step::CloseAnswered),
        Some(Step::CutUnfinished),
    ];

    fn random_scene(random: &mut Rng) -> (Pressure, Vec<Holding>) {
        let mut holdings = Vec::new();
        for _ in 0..random.usize(..200) {
            let network = random.u32(..4);
            let host = random.u32(..3);
            holdings.push(Holding {
                holder: Client::numbered(network << 8 | host).into(),
                bytes: random.usize(1..300_000),
                step: STEPS[random.usize(..STEPS.len())],
                still_for: Duration::from_millis(random.u64(..5000)),
            });
        }
        let held: usize = holdings.iter().map(|holding| holding.bytes).sum();
        let taken = held + random.usize(..16 << 20);
        (Pressure { room: 24 << 20, taken, leaving: 0, requests: random.usize(..100) }, holdings)
    }

    #[test]
    fn nothing_goes_before_what_is_milder_or_held_by_a_larger_network() {
        let mut harshest = None;
        for seed in 0..500 {
            let (pressure, holdings) = random_scene(&mut Rng::with_seed(seed));
            let totals = Totals::of(&holdings);
            let chosen = choose(&pressure, &holdings, &totals);
            for choice in &chosen {
                let victim = holdings[choice.index];
                let step = totals.step_for(&victim);
                assert!(step.is_some_and(|step| pressure.calls_for(step)), "seed {seed}");
                harshest = harshest.max(step);
                for (index, spared) in holdings.iter().enumerate() {
                    let is_chosen = chosen.iter().any(|choice| choice.index == index);
                    if spared.step.is_none() || is_chosen {
                        continue;
                    }
                    let spared_step = totals.step_for(spared);
                    assert!(spared_step >= step, "seed {seed}");
                    let is_larger = totals.held_by(spared.holder) > totals.held_by(victim.holder);
                    assert!(spared_step > step || !is_larger, "seed {seed}");
                }
            }
        }
        assert!(harshest >= Some(Step::CutUnfinished));
    }

    #[test]
    fn newcomers_keep_their_places_and_no_more_beside_what_cannot_be_given_up() {
        const ROOM: usize = 24 << 20;
        const NEWCOMER: usize = 48 * 1024;
        const PLACES: u32 = 15;
        let holding = |network: u32, bytes, step| Holding {
            holder: Client::numbered(network << 8).into(),
            bytes,
            step,
            still_for: Duration::ZERO,
        };
        for percent in 86..=100 {
            let taken = ROOM / 100 * percent;
            let pressure = Pressure { room: ROOM, taken, leaving: 0, requests: 300 };
            for newcomers in 1..20 {
                let mut holdings = vec![holding(0, ROOM / 100 * 80, None)];
                for network in 1..=newcomers {
                    holdings.push(holding(network, NEWCOMER, Some(Step::CutLittle)));
                }
                let cut = choose(&pressure, &holdings, &Totals::of(&holdings)).len();
                assert_eq!(cut, newcomers.saturating_sub(PLACES) as usize, "at {percent}%");
            }
        }
    }

    #[test]
    fn the_last_one_to_go_was_needed() {
        for seed in 0..500 {
            let (pressure, holdings) = random_scene(&mut Rng::with_seed(seed));
            let totals = Totals::of(&holdings);
            let mut chosen = choose(&pressure, &holdings, &totals);
            let Some(last) = chosen.pop() else { continue };
            let freed: usize = chosen.iter().map(|choice| holdings[choice.index].bytes).sum();
            assert!(freed < pressure.excess(last.step), "seed {seed}");
        }
    }
}
