//! Every key of the config file, declared once.
//!
//! Which keys a section accepts, what is said of an unknown one, and `config.schema.json` all
//! come from these tables. To add a key, declare it here, read it, and give it a row in
//! `docs/configuration.md`. The tests in `keys_tests.rs` fail until all three agree.

pub struct Key {
    pub name: &'static str,
    pub kind: Kind,
    /// One sentence, which editors show.
    #[cfg_attr(not(test), expect(dead_code, reason = "only the schema's generator reads it"))]
    pub description: &'static str,
}

/// The shape of what follows a key. What a value may say is for the key's reader to judge.
pub enum Kind {
    Value,
    /// One value, or a list of them.
    Values,
    /// `name: value` lines, with names of the operator's choice.
    Map,
    Section(&'static Section),
    /// A section, or a single value in its place, such as `off`.
    SectionOrValue(&'static Section),
    /// One entry of this kind, or a list of them.
    List(&'static Kind),
}

pub struct Section {
    /// Completes "it belongs …", for one of these keys that was written elsewhere.
    pub home: &'static str,
    /// In the order in which messages list them.
    pub keys: &'static [Key],
}

pub const TOP: Section = Section {
    home: "at the top level",
    keys: &[
        value("workers", "How many threads serve requests."),
        list("listen", &Kind::SectionOrValue(&LISTENER), "Where the relay accepts clients."),
        section("admin", &ADMIN, "The private port for health checks and metrics."),
        section("log", &LOG, "What is logged to standard error, and how."),
        values("trusted_proxies", "Addresses or ranges of proxies that may name the client."),
        value("client_ip_header", "The header in which a trusted proxy names the client."),
        section("limits", &LIMITS, "Limits on sizes, connections, requests and memory."),
        section("timeouts", &TIMEOUTS, "How long the relay waits for clients and gateways."),
        section("gateway_connections", &GATEWAY_CONNECTIONS, "When to retire a connection."),
        section_or_value("rate_limit", &RATE_LIMIT, "Limits on the rate of requests, or `off`."),
        section("cors", &CORS, "Which web pages may call the relay."),
        values("public_urls", "The addresses of the relay that the front page shows."),
        value("publish_policy", "Whether to serve the policy page."),
        value("key_tunnels", "Whether wallets may fetch a gateway's keys through a tunnel."),
        section("operator", &OPERATOR, "What the front and policy pages say of the operator."),
        list("routes", &Kind::Section(&ROUTE), "Which host and path lead to which gateway."),
        section("discovery", &DISCOVERY, "Rules for gateways that no route names."),
    ],
};

const ADMIN: Section = Section {
    home: "under `admin`",
    keys: &[value("address", "Where /healthz, /readyz and /metrics are served.")],
};

const LOG: Section = Section {
    home: "under `log`",
    keys: &[
        value("level", "One of `off`, `error`, `warn`, `info`, `debug` and `trace`."),
        value("format", "Either `text` or `json`."),
    ],
};

const LIMITS: Section = Section {
    home: "under the top-level `limits`",
    keys: &[
        MAX_REQUEST_BODY,
        MAX_RESPONSE_BODY,
        value("max_connections", "How many client connections may be open."),
        value("max_connections_per_client", "How many connections one client may have open."),
        MAX_IN_FLIGHT,
        MAX_IN_FLIGHT_PER_CLIENT,
        value("max_memory", "The bound on memory and socket buffers together."),
    ],
};

const TIMEOUTS: Section = Section {
    home: "under the top-level `timeouts`",
    keys: &[
        CONNECT,
        value("request_head", "How long a client may take to send a request's headers."),
        RESPONSE_HEAD,
        BODY_IDLE,
        value("keep_alive", "How long an idle client connection stays open."),
        value("shutdown_delay", "How long the relay goes on accepting after SIGTERM."),
        value("drain", "How long requests under way may take to finish at shutdown."),
    ],
};

const GATEWAY_CONNECTIONS: Section = Section {
    home: "under `gateway_connections`",
    keys: &[
        value("idle", "How long an idle HTTP/1.1 connection to a gateway is kept."),
        value("max_age", "The age at which a connection to a gateway gets no new requests."),
        value("ping_interval", "How often an HTTP/2 connection to a gateway is pinged."),
    ],
};

const RATE_LIMIT: Section = Section {
    home: "under the top-level `rate_limit`",
    keys: &[
        PER_CLIENT,
        PER_ROUTE,
        value("ipv6_prefix", "How many leading bits of an IPv6 address make one client."),
        value("max_clients", "How many clients' buckets are kept."),
        section("redis", &REDIS, "The server through which replicas share their limits."),
    ],
};

const RATE: Section = Section {
    home: "under `rate_limit.per_client` or `per_route`",
    keys: &[
        value("rate", "A number and a unit, like 50/s, 600/m or 1000/h, or `off`."),
        value("burst", "How many requests may come at once."),
    ],
};

const REDIS: Section = Section {
    home: "under `rate_limit.redis`",
    keys: &[
        value("url", "The server, as redis://host:port, or rediss:// for TLS."),
        value("password_file", "A file that holds the server's password."),
        value("secret_file", "A file of at least 16 secret bytes, the same on all replicas."),
        value("ca_file", "A PEM file of roots for rediss://."),
    ],
};

const CORS: Section = Section {
    home: "under `cors`",
    keys: &[values("allow_origins", "Origins whose pages may call the relay, or [] for none.")],
};

const OPERATOR: Section = Section {
    home: "under `operator`",
    keys: &[
        value("name", "The operator's name."),
        value("contact", "How to reach the operator."),
        value("retention", "What data the operator keeps, and for how long, in a sentence or two."),
    ],
};

const DISCOVERY: Section = Section {
    home: "under `discovery`",
    keys: &[
        values("purposes", "Relay to any public gateway that lists one of these purposes."),
        values("deny_hosts", "Hosts to refuse, like bad.example or \"*.bad.example\"."),
        values("allow_networks", "Ranges that are not public, but that learned URLs may reach."),
        value("ca_file", "A PEM file of extra roots for learned URLs."),
    ],
};

const LISTENER: Section = Section {
    home: "in an entry of `listen`",
    keys: &[
        value("address", "An address like 127.0.0.1:8080, \"[::]:443\" or unix:/run/relay.sock."),
        value("proxy_protocol", "Whether to require a PROXY header, from trusted proxies only."),
        section("tls", &LISTENER_TLS, "The listener's certificate, from files or by ACME."),
        value("mode", "A Unix socket's permissions, in quotes, like \"0660\"."),
    ],
};

const LISTENER_TLS: Section = Section {
    home: "under a listener's `tls`",
    keys: &[
        value("cert_file", "A PEM file with the listener's certificate, and then its chain."),
        KEY_FILE,
        section("acme", &ACME, "Get certificates from a CA, whose terms this accepts."),
    ],
};

const ACME: Section = Section {
    home: "under a listener's `tls.acme`",
    keys: &[
        values("domains", "The relay's public names."),
        value("contact", "An e-mail address for the CA."),
        value("cache_dir", "The folder in which certificates and their keys are kept."),
        value("directory", "The directory URL of a CA other than Let's Encrypt."),
        value("ca_file", "A PEM file of extra roots for reaching the CA."),
    ],
};

const ROUTE: Section = Section {
    home: "in an entry of `routes`",
    keys: &[
        value("name", "The route's label in logs and metrics."),
        value("host", "The only host name that the route answers for."),
        value("path", "The exact path that the route answers for."),
        value("gateway", "The URL that requests go to, exactly as written."),
        value("mint", "In place of `gateway`, a Cashu mint that is asked where its gateway is."),
        value("keys_url", "The URL of the keys that a GET on the route serves."),
        map("documents", "Paths on the relay, each with the URL of a document to serve there."),
        value("require_purpose", "What the gateway must list: cashu, payjoin, a text or none."),
        value("allow_http", "Whether http:// may lead beyond loopback and onion addresses."),
        value("proxy", "A SOCKS proxy, as socks5h://[user:password@]host:port."),
        value("http_version", "Either `auto`, which prefers HTTP/2, or \"1.1\"."),
        section("tls", &ROUTE_TLS, "Extra roots and a client certificate for the gateway."),
        map("headers", "Headers that are added to every request to the gateway."),
        section("auth", &AUTH, "The token that the relay shows to the gateway."),
        values("forward_request_headers", "Headers of clients that may reach the gateway."),
        values("forward_response_headers", "Headers of the gateway that may reach clients."),
        section("limits", &ROUTE_LIMITS, "Overrides the top-level `limits`."),
        section("timeouts", &ROUTE_TIMEOUTS, "Overrides the top-level `timeouts`."),
        section_or_value("rate_limit", &ROUTE_RATE_LIMIT, "Overrides the top-level `rate_limit`."),
    ],
};

const ROUTE_TLS: Section = Section {
    home: "under a route's `tls`",
    keys: &[
        value("ca_file", "A PEM file of extra roots, or the gateway's self-signed certificate."),
        value("cert_file", "A PEM file with the certificate that the relay shows the gateway."),
        KEY_FILE,
    ],
};

const AUTH: Section = Section {
    home: "under a route's `auth`",
    keys: &[
        value("bearer_file", "A file with a token, which is sent as `Authorization: Bearer`."),
        section("google", &GOOGLE, "Get tokens from Google."),
    ],
};

const GOOGLE: Section = Section {
    home: "under a route's `auth.google`",
    keys: &[
        value("credentials_file", "A service account's JSON key, in place of the metadata server."),
        value("scope", "The OAuth scope to ask for."),
    ],
};

// What a route may override. Misplaced, these keys are sent to the top level.

const ROUTE_LIMITS: Section = Section {
    home: LIMITS.home,
    keys: &[MAX_REQUEST_BODY, MAX_RESPONSE_BODY, MAX_IN_FLIGHT, MAX_IN_FLIGHT_PER_CLIENT],
};
const ROUTE_TIMEOUTS: Section =
    Section { home: TIMEOUTS.home, keys: &[CONNECT, RESPONSE_HEAD, BODY_IDLE] };
const ROUTE_RATE_LIMIT: Section = Section { home: RATE_LIMIT.home, keys: &[PER_CLIENT, PER_ROUTE] };

// Keys that mean the same in two sections.

const MAX_REQUEST_BODY: Key = value("max_request_body", "The largest request body, like 8MiB.");
const MAX_RESPONSE_BODY: Key = value("max_response_body", "The largest answer body, like 64MiB.");
const MAX_IN_FLIGHT: Key =
    value("max_in_flight", "How many requests and tunnels a route may have under way.");
const MAX_IN_FLIGHT_PER_CLIENT: Key = value(
    "max_in_flight_per_client",
    "How many of one client's requests may be at a route's gateway at once, or `off`.",
);
const CONNECT: Key =
    value("connect", "How long the relay may take to reach the gateway, DNS and TLS included.");
const RESPONSE_HEAD: Key =
    value("response_head", "How long the gateway may take to begin its answer after the upload.");
const BODY_IDLE: Key =
    value("body_idle", "How long a transfer may stand still in both directions.");
const PER_CLIENT: Key =
    section_or_value("per_client", &RATE, "The rate for each client of a route, or `off`.");
const PER_ROUTE: Key =
    section_or_value("per_route", &RATE, "The rate for all clients of a route together, or `off`.");
const KEY_FILE: Key = value("key_file", "A PEM file with the key that goes with `cert_file`.");

impl Kind {
    /// The section that a value of this kind, or each entry of it, may be.
    pub fn section(&self) -> Option<&'static Section> {
        match self {
            Kind::Value | Kind::Values | Kind::Map => None,
            Kind::Section(section) | Kind::SectionOrValue(section) => Some(section),
            Kind::List(entry) => entry.section(),
        }
    }
}

/// The names of `keys`, as a message lists them.
pub fn names(keys: &[Key]) -> String {
    let names: Vec<&str> = keys.iter().map(|key| key.name).collect();
    names.join(", ")
}

pub fn find<'a>(keys: &'a [Key], name: &str) -> Option<&'a Key> {
    keys.iter().find(|key| key.name == name)
}

const fn value(name: &'static str, description: &'static str) -> Key {
    Key { name, kind: Kind::Value, description }
}

const fn values(name: &'static str, description: &'static str) -> Key {
    Key { name, kind: Kind::Values, description }
}

const fn map(name: &'static str, description: &'static str) -> Key {
    Key { name, kind: Kind::Map, description }
}

const fn section(name: &'static str, section: &'static Section, description: &'static str) -> Key {
    Key { name, kind: Kind::Section(section), description }
}

const fn section_or_value(
    name: &'static str,
    section: &'static Section,
    description: &'static str,
) -> Key {
    Key { name, kind: Kind::SectionOrValue(section), description }
}

const fn list(name: &'static str, entry: &'static Kind, description: &'static str) -> Key {
    Key { name, kind: Kind::List(entry), description }
}
