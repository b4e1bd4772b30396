//! Who gives something up. The mildest step that is called for goes first. Within a step it
//! starts with the network that holds most, with the client there that holds most, and with what
//! has stood still for longest. It stops as soon as enough would be free.

use std::{cmp::Reverse, time::Duration};

use nohash_hasher::IntMap;

use super::pressure::{Pressure, Step};
use crate::limit::Holder;

/// What a few wallets hold while they connect and send a small request.
const LITTLE: usize = 256 * 1024;

/// A connection or a request, as it stood at one moment.
#[derive(Clone, Copy)]
pub struct Holding {
    pub holder: Holder,
    /// About how much it holds. This only ranks it, and sizes one round of shedding.
    pub bytes: usize,
    /// The step that may take it. `None` if it is never given up.
    pub step: Option<Step>,
    pub still_for: Duration,
}

/// What each client and each network holds.
pub struct Totals {
    clients: IntMap<u64, usize>,
    networks: IntMap<u64, usize>,
    /// The part of that in each network which may be given up.
    unfinished: IntMap<u64, usize>,
    per_network: usize,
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
        let per_network = networks.values().sum::<usize>() / networks.len().max(1);
        Self { clients, networks, unfinished, per_network }
    }

    /// Whether its network holds at least as much as the average one.
    pub fn is_large(&self, holder: Holder) -> bool {
        self.held_by(holder).0 >= self.per_network
    }

    /// The step that takes `holding`. Newcomers are spared when others have filled the memory.
    fn step_for(&self, holding: &Holding) -> Option<Step> {
        let step = holding.step?;
        let unfinished = self.unfinished.get(&holding.holder.network).copied().unwrap_or(0);
        if step >= Step::CutUnfinished && unfinished <= LITTLE {
            return Some(Step::CutLittle);
        }
        Some(step)
    }

    /// What its network holds, and then what it holds itself.
    fn held_by(&self, holder: Holder) -> (usize, usize) {
        let network = self.networks.get(&holder.network).copied().unwrap_or(0);
        let client = self.clients.get(&holder.client).copied().unwrap_or(0);
        (network, client)
    }
}

/// Indices into `holdings` of those to give up, each with the step that takes it.
pub fn choose(pressure: &Pressure, holdings: &[Holding], totals: &Totals) -> Vec<(usize, Step)> {
    let mut candidates = Vec::new();
    for (index, holding) in holdings.iter().enumerate() {
        if let Some(step) = totals.step_for(holding)
            && pressure.calls_for(step)
        {
            let held = totals.held_by(holding.holder);
            candidates.push((step, Reverse(held), Reverse(holding.still_for), index));
        }
    }
    candidates.sort_unstable();

    let mut chosen = Vec::new();
    let mut freed = 0;
    for (step, _, _, index) in candidates {
        if freed < pressure.excess(step) {
            freed += holdings[index].bytes;
            chosen.push((index, step));
        }
    }
    chosen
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
            holdings.push(Holding {
                holder: Client::numbered(random.u32(..4) << 8 | random.u32(..3)).into(),
                bytes: random.usize(1..300_000),
                step: STEPS[random.usize(..STEPS.len())],
                still_for: Duration::from_millis(random.u64(..5000)),
            });
        }
        let held: usize = holdings.iter().map(|holding| holding.bytes).sum();
        let taken = held + random.usize(..16 << 20);
        (Pressure { room: 24 << 20, taken, requests: random.usize(..100) }, holdings)
    }

    #[test]
    fn nothing_goes_before_what_is_milder_or_held_by_a_larger_network() {
        let mut harshest = None;
        for seed in 0..500 {
            let (pressure, holdings) = random_scene(&mut Rng::with_seed(seed));
            let totals = Totals::of(&holdings);
            let chosen = choose(&pressure, &holdings, &totals);
            for victim in chosen.iter().map(|&(index, _)| holdings[index]) {
                let step = totals.step_for(&victim);
                assert!(step.is_some_and(|step| pressure.calls_for(step)), "seed {seed}");
                harshest = harshest.max(step);
                for (index, spared) in holdings.iter().enumerate() {
                    if spared.step.is_none() || chosen.iter().any(|one| one.0 == index) {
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
    fn the_last_one_to_go_was_needed() {
        for seed in 0..500 {
            let (pressure, holdings) = random_scene(&mut Rng::with_seed(seed));
            let totals = Totals::of(&holdings);
            let mut chosen = choose(&pressure, &holdings, &totals);
            let Some((_, step)) = chosen.pop() else { continue };
            let freed: usize = chosen.iter().map(|&(index, _)| holdings[index].bytes).sum();
            assert!(freed < pressure.excess(step), "seed {seed}");
        }
    }
}
