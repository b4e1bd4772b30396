//! What is measured: the rows of the tables.

use relay_bench::client::Http;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub load: Load,
    /// Fewer where a turn is slow or its figure hardly varies.
    pub rounds: usize,
    /// The scenarios that differ from this one only in the thing that it scales.
    pub baselines: &'static [&'static str],
    pub client_http: Http,
    pub gateway_http: Http,
    pub connections: usize,
    pub body_bytes: usize,
    pub routes: usize,
    /// A peer has a worker for each.
    pub cores: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// h2load, one request at a time on each connection.
    KeepAlive {
        requests: usize,
    },
    /// h2load, with a full handshake for each request.
    Reconnecting {
        requests: usize,
    },
    /// The built-in client, which unlike h2load can spread a short run over every route, and
    /// open all its connections before the clock starts.
    Saturating,
    Paced,
    BesideLongPolls,
    Idle,
    Rest,
}

pub const IDLE_CONNECTIONS: usize = 10_000;
pub const LONG_POLLS: usize = 4_000;

const H1: Scenario = Scenario {
    name: "h1",
    title: "1 KiB each way, 64 connections, HTTP/1.1 on both legs",
    load: Load::KeepAlive { requests: 16_000 },
    rounds: 5,
    baselines: &[],
    client_http: Http::One,
    gateway_http: Http::One,
    connections: 64,
    body_bytes: 1024,
    routes: 1,
    cores: 1,
};

const SCALING: Scenario = Scenario {
    name: "connections-64",
    title: "64 connections, 1 route (built-in client, as in the rows below)",
    load: Load::Saturating,
    rounds: 3,
    ..H1
};

pub const SCENARIOS: &[Scenario] = &[
    H1,
    Scenario {
        name: "h2-h1",
        title: "HTTP/2 in, HTTP/1.1 out",
        load: Load::KeepAlive { requests: 12_800 },
        client_http: Http::Two,
        ..H1
    },
    Scenario {
        name: "h2-h2",
        title: "HTTP/2 on both legs (nginx: HTTP/1.1 out)",
        load: Load::KeepAlive { requests: 12_800 },
        client_http: Http::Two,
        gateway_http: Http::Two,
        ..H1
    },
    Scenario {
        name: "large",
        title: "512 KiB each way, 8 connections",
        load: Load::KeepAlive { requests: 400 },
        connections: 8,
        body_bytes: 512 * 1024,
        ..H1
    },
    Scenario {
        name: "handshake",
        title: "A new TLS connection per request",
        load: Load::Reconnecting { requests: 640 },
        connections: 8,
        ..H1
    },
    Scenario {
        name: "workers-2",
        title: "2 cores and 2 workers each, otherwise as the first row",
        baselines: &[H1.name],
        rounds: 3,
        cores: 2,
        ..H1
    },
    SCALING,
    Scenario {
        name: "routes",
        title: "10,000 routes, all in use",
        baselines: &[SCALING.name],
        routes: 10_000,
        ..SCALING
    },
    Scenario {
        name: "connections-640",
        title: "640 connections",
        baselines: &[SCALING.name],
        connections: 640,
        ..SCALING
    },
    Scenario {
        name: "connections-6400",
        title: "6,400 connections",
        baselines: &[SCALING.name],
        rounds: 1,
        connections: 6_400,
        ..SCALING
    },
    Scenario {
        name: "latency",
        title: "5,000 requests a second",
        load: Load::Paced,
        rounds: 9,
        ..SCALING
    },
    Scenario {
        name: "long-polls",
        title: "Beside 4,000 waiting long polls",
        load: Load::BesideLongPolls,
        baselines: &[SCALING.name, "latency"],
        rounds: 5,
        ..SCALING
    },
    Scenario {
        name: "idle",
        title: "10,000 HTTP/1.1 TLS connections, each after one request",
        load: Load::Idle,
        rounds: 1,
        ..H1
    },
    Scenario {
        name: "idle-h2",
        title: "10,000 HTTP/2 TLS connections, each after one request",
        load: Load::Idle,
        rounds: 1,
        client_http: Http::Two,
        ..H1
    },
    Scenario {
        name: "rest",
        title: "One route, after one request",
        load: Load::Rest,
        rounds: 1,
        ..H1
    },
];

impl Scenario {
    /// Whether so many contenders run together. Thousands of connections for each need too many
    /// descriptors, but two fit beside long polls.
    pub fn is_interleaved(&self, contenders: usize) -> bool {
        self.peak_connections() < 1000 || (self.load == Load::BesideLongPolls && contenders == 2)
    }

    pub fn measures_latency(&self) -> bool {
        matches!(self.load, Load::Paced | Load::BesideLongPolls)
    }

    /// The most client connections that are open at once.
    pub fn peak_connections(&self) -> usize {
        match self.load {
            Load::Idle => IDLE_CONNECTIONS,
            Load::BesideLongPolls => LONG_POLLS + self.connections,
            _ => self.connections,
        }
    }
}

pub fn route_path(index: usize) -> String {
    format!("/r{index:05}")
}
