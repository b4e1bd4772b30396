//! What happens in one scene. All of it follows from the run's seed and the scene's number.

use std::fmt;
use std::net::Ipv4Addr;

use fastrand::Rng;
use relay_bench::client::Http;

use super::abuse::Abuse;
use super::message::SMALL_BODY;
use super::traffic;

/// How many gateways honest clients use. Route `/N` leads to gateway N.
pub const ROUTES: usize = 4;

/// How many kinds of abuser each scene of a round gets. A round deals every kind once.
const HANDS: [usize; 5] = [0, 3, 5, 5, 5];

#[derive(Clone)]
pub struct Scene {
    pub number: u64,
    pub message_seed: u64,
    pub max_memory_mib: usize,
    /// Honest clients take these in turn.
    pub client_legs: Vec<Leg>,
    /// How a trusted HAProxy before the relay speaks to it, if there is one.
    pub balancer: Option<Leg>,
    pub gateways: [GatewayKind; ROUTES],
    pub framing: Framing,
    pub shares_address: bool,
    pub payments: usize,
    pub payments_per_http2_connection: usize,
    pub largest_payment_answer: usize,
    pub abuses: Vec<Abuse>,
    pub abusers_use_tls: bool,
    /// What the gateways that only abusers use speak, where the kind of abuse leaves it open.
    pub abused_gateways: Http,
    pub reloads: bool,
    /// The route whose gateway restarts again and again, if any.
    pub restarting_gateway: Option<usize>,
    pub restarts_relay: bool,
}

#[derive(Clone, Copy)]
pub struct Leg {
    pub http: Http,
    pub is_tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GatewayKind {
    Http2Tls,
    Http1Tls,
    Http1Plain,
    /// A real HAProxy, which offers HTTP/2 over TLS.
    BehindHaproxy,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Whole,
    Chunked,
    Both,
}

const LEGS: [Leg; 4] = [
    Leg { http: Http::One, is_tls: false },
    Leg { http: Http::One, is_tls: true },
    Leg { http: Http::Two, is_tls: false },
    Leg { http: Http::Two, is_tls: true },
];

const GATEWAY_KINDS: [GatewayKind; ROUTES] = [
    GatewayKind::Http2Tls,
    GatewayKind::Http1Tls,
    GatewayKind::Http1Plain,
    GatewayKind::BehindHaproxy,
];

impl Scene {
    /// Scenes are numbered from 1.
    pub fn draw(seed: u64, number: u64) -> Self {
        let random = &mut nth_generator(seed, number);
        let max_memory_mib = pick(random, &[64, 128, 256]);
        let fitting = payments_that_fit(max_memory_mib);
        Self {
            number,
            message_seed: random.u64(..),
            max_memory_mib,
            client_legs: match random.u8(..3) {
                0 => LEGS.to_vec(),
                _ => vec![pick(random, &LEGS)],
            },
            balancer: match random.u8(..3) {
                0 => Some(pick(random, &LEGS)),
                _ => None,
            },
            gateways: match random.u8(..3) {
                0 => GATEWAY_KINDS,
                _ => [pick(random, &GATEWAY_KINDS); ROUTES],
            },
            framing: pick(random, &[Framing::Whole, Framing::Chunked, Framing::Both]),
            shares_address: random.bool(),
            payments: match random.u8(..4) {
                0 => random.usize(20..100),
                1 => random.usize(100..fitting),
                2 => fitting,
                _ => random.usize(2500..=3000),
            },
            payments_per_http2_connection: pick(random, &[1, 50]),
            largest_payment_answer: pick(random, &[8 * 1024, SMALL_BODY]),
            abuses: deal_abuses(seed, number),
            abusers_use_tls: random.bool(),
            abused_gateways: pick(random, &[Http::One, Http::Two]),
            reloads: random.bool(),
            restarting_gateway: if random.bool() { Some(random.usize(..ROUTES)) } else { None },
            restarts_relay: random.bool(),
        }
    }

    /// How many of the scene's payments the relay must take while no abuser is there.
    pub fn payments_owed(&self) -> usize {
        let mut fitting = payments_that_fit(self.max_memory_mib);
        // A body of no declared length is reserved for as one of 64 KiB.
        if self.framing != Framing::Whole {
            fitting = fitting * 3 / 4;
        }
        if self.shares_address {
            fitting = fitting * 8 / 9;
        }
        self.payments.min(fitting.saturating_sub(traffic::MOST_UNDER_WAY))
    }

    pub fn crosses_haproxy(&self, route: usize) -> bool {
        self.balancer.is_some() || self.gateways[route] == GatewayKind::BehindHaproxy
    }

    pub fn client_leg(&self, client: usize) -> Leg {
        self.client_legs[client % self.client_legs.len()]
    }

    /// A crowd with addresses of its own fills sixteen /24s. If each wallet had a network to
    /// itself, the relay could not tell a newcomer from the first wallet that does not fit.
    pub fn client_address(&self, client: usize) -> Ipv4Addr {
        if self.shares_address {
            // Another for each scene, since closed connections keep their ports for a minute.
            return Ipv4Addr::new(127, 2, self.number as u8, 1);
        }
        Ipv4Addr::new(127, 3, (client % 16) as u8, 1 + (client / 16) as u8)
    }
}

/// 400 in 128 MiB, where the first 16 MiB hold none.
fn payments_that_fit(max_memory_mib: usize) -> usize {
    400 * (max_memory_mib - 16) / (128 - 16)
}

/// Dealt from a shuffled deck, so that a short run meets every kind.
fn deal_abuses(seed: u64, number: u64) -> Vec<Abuse> {
    let round = (number - 1) / HANDS.len() as u64;
    let seat = (number - 1) as usize % HANDS.len();
    let mut random = nth_generator(!seed, round);
    let mut deck = Abuse::ALL;
    random.shuffle(&mut deck);
    let mut hands = HANDS;
    random.shuffle(&mut hands);
    let dealt: usize = hands[..seat].iter().sum();
    deck[dealt..dealt + hands[seat]].to_vec()
}

/// A generator that owes nothing to how much the earlier ones were used.
fn nth_generator(seed: u64, n: u64) -> Rng {
    let mut seeds = Rng::with_seed(seed);
    for _ in 0..n {
        seeds.u64(..);
    }
    Rng::with_seed(seeds.u64(..))
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl fmt::Display for Scene {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "- max_memory: {} MiB", self.max_memory_mib)?;
        let addresses = if self.shares_address { "one address" } else { "their own addresses" };
        writeln!(out, "- Clients: {:?}, from {addresses}", self.client_legs)?;
        if let Some(leg) = self.balancer {
            writeln!(out, "- Balancer: {leg:?} to the relay")?;
        }
        writeln!(out, "- Gateways: {:?}", self.gateways)?;
        writeln!(out, "- Messages: {:?}", self.framing)?;
        writeln!(
            out,
            "- Waiting payments: {}, {} to an HTTP/2 connection, with answers of up to {} KiB",
            self.payments,
            self.payments_per_http2_connection,
            self.largest_payment_answer / 1024
        )?;
        if !self.abuses.is_empty() {
            let tls = if self.abusers_use_tls { "with" } else { "without" };
            let gateways = self.abused_gateways.alpn();
            writeln!(out, "- Abusers: {:?}, {tls} TLS, with {gateways} gateways", self.abuses)?;
        }
        if self.reloads {
            writeln!(out, "- The config reloads")?;
        }
        if let Some(route) = self.restarting_gateway {
            writeln!(out, "- The gateway of /{route} restarts")?;
        }
        if self.restarts_relay {
            writeln!(out, "- The relay restarts")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Leg {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let security = if self.is_tls { "over TLS" } else { "plain" };
        write!(out, "{} {security}", self.http.alpn())
    }
}
