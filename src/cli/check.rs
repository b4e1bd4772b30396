//! `check`: says what is wrong with a config, or what it would serve.

use std::{
    io::{Write, stderr},
    path::PathBuf,
};

use bytesize::ByteSize;
use clap::Args;
use serde_json::{Value, json};
use tracing::level_filters::LevelFilter;

use super::{
    Error, block_on, online,
    report::{Output, Report},
    say, serve,
};
use crate::{
    config::{
        self, Config, Listener, ListenerTls, Loaded, Location, LogFormat, Mistake, Mistakes, Rate,
        RelaySettings, Route, RouteLimits,
    },
    telemetry::{DISCOVERED_ROUTE, log},
    upstream::Pools,
};

const COLUMNS: [&str; 7] = ["ROUTE", "HOST", "PATH", "TO", "PER CLIENT", "PER ROUTE", "MAX BODY"];

/// One line of the table of routes.
type Row = [String; COLUMNS.len()];

#[derive(Args)]
#[command(after_help = "Example:\n  oblivious-relay check --config relay.yaml --online")]
pub struct Arguments {
    /// The config file
    #[arg(long, short, value_name = "FILE", env = "OBLIVIOUS_RELAY_CONFIG")]
    #[arg(required_unless_present_any = ["gateway", "mint"])]
    config: Option<PathBuf>,
    /// Check what `serve --gateway URL` would run, and no file
    #[arg(long, value_name = "URL", conflicts_with = "mint")]
    gateway: Option<String>,
    /// Check what `serve --mint URL` would run, and no file
    #[arg(long, value_name = "URL")]
    mint: Option<String>,
    /// Also contact each mint and gateway, and Redis; no sealed request is sent
    #[arg(long)]
    online: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> Result<(), Error> {
    let loaded = match (arguments.config, arguments.gateway, arguments.mint) {
        (Some(path), None, None) => {
            let (loaded, _sources) = config::load_file(&path);
            loaded
        }
        (_, gateway, mint) => serve::load_one_route(gateway, mint),
    };
    if arguments.json
        && let Err(Mistakes(mistakes)) = &loaded
    {
        let mistakes: Vec<Value> = mistakes.iter().map(mistake_json).collect();
        say(json!({ "ok": false, "mistakes": mistakes }));
        return Err(Error::Exit(2));
    }
    let Loaded { config, mut warnings } = loaded?;
    if arguments.online {
        warnings.extend(config.server.listeners.iter().filter_map(online::acme_warning));
    }
    // The JSON object lists them itself.
    if !arguments.json {
        for warning in &warnings {
            let _ = writeln!(stderr(), "warning: {warning}");
        }
    }
    let mut report = Report::new(if arguments.json { Output::Json } else { Output::Text });
    report.print(&summary(&config));
    if arguments.online {
        check_online(&config.relay, &mut report)?;
    }
    let routes: Vec<Value> = config.relay.routes.iter().map(route_json).collect();
    report.finish(json!({ "routes": routes, "warnings": warnings }))
}

fn check_online(relay: &RelaySettings, report: &mut Report) -> Result<(), Error> {
    // Google's reason for refusing a token arrives as a warning.
    let has_tokens = relay.routes.iter().any(|route| route.gateway.credentials.google.is_some());
    let log_level = if has_tokens { LevelFilter::WARN } else { LevelFilter::OFF };
    log::start(log_level, LogFormat::Text);
    block_on(1, async {
        let pools = Pools::new();
        for route in &relay.routes {
            online::check_route(route, &pools, report).await;
        }
        if let Some(redis) = &relay.redis {
            online::check_redis(redis, report).await;
        }
        Ok(())
    })
}

fn mistake_json(mistake: &Mistake) -> Value {
    json!({ "line": mistake.line, "key": mistake.key, "message": mistake.message })
}

fn route_json(route: &Route) -> Value {
    json!({
        "name": route.name,
        "host": route.host,
        "path": route.shown_path(),
        "to": destination(route),
        "documents": route.gateway.documents.iter().map(document_json).collect::<Value>(),
    })
}

fn document_json(document: &config::Document) -> Value {
    json!({ "path": document.shown_path(), "to": document.url.to_string() })
}

fn summary(config: &Config) -> String {
    let mut lines: Vec<String> = config.server.listeners.iter().map(listener_line).collect();
    if let Some(address) = config.server.admin {
        lines.push(format!("admin   {address}"));
    }
    let routes = table(&route_rows(&config.relay));
    format!("{}\n\n{routes}\n\nThe config is valid.", lines.join("\n"))
}

fn listener_line(listener: &Listener) -> String {
    let tls = match &listener.tls {
        None => "plain HTTP".into(),
        Some(ListenerTls::Files(certificate)) => {
            let date = humantime::format_rfc3339_seconds(certificate.not_after);
            format!("HTTPS, certificate valid until {date}")
        }
        Some(ListenerTls::Acme(acme)) => format!("HTTPS by ACME for {}", acme.domains.join(", ")),
    };
    let proxied = if listener.proxy_protocol { ", PROXY protocol" } else { "" };
    format!("listen  {}  {tls}{proxied}", listener.address)
}

/// The headings, a row for each route and document, and one for all discovered gateways.
fn route_rows(relay: &RelaySettings) -> Vec<Row> {
    let mut rows = vec![COLUMNS.map(String::from)];
    for route in &relay.routes {
        let host = route.host.as_deref().unwrap_or("*");
        rows.push(row(&route.name, host, route.shown_path(), destination(route), &route.limits));
        for document in &route.gateway.documents {
            let to = format!("document {}", document.url);
            rows.push(row(&route.name, host, document.shown_path(), to, &route.limits));
        }
    }
    if let Some(discovery) = &relay.discovery {
        let purposes: Vec<&str> = discovery.purposes.iter().map(|purpose| &*purpose.0).collect();
        let to = format!("any that lists {}", purposes.join(" or "));
        rows.push(row(DISCOVERED_ROUTE, "*", "/https://...", to, &relay.limits));
    }
    rows
}

fn row(name: &str, host: &str, path: &str, to: String, limits: &RouteLimits) -> Row {
    [
        name.into(),
        host.into(),
        path.into(),
        to,
        rate_cell(limits.per_client),
        rate_cell(limits.per_route),
        ByteSize(limits.max_request_body).to_string(),
    ]
}

fn rate_cell(rate: Option<Rate>) -> String {
    match rate {
        Some(rate) => format!("{rate}, burst {}", rate.burst),
        None => "off".into(),
    }
}

fn destination(route: &Route) -> String {
    match &route.gateway.location {
        Location::Gateway(url) => url.to_string(),
        Location::Mint(url) => format!("mint {url}"),
    }
}

/// Lines the cells up, with at least two spaces between columns.
fn table(rows: &[Row]) -> String {
    let mut widths = [0; COLUMNS.len()];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.len().max(*width);
        }
    }
    let mut lines = Vec::new();
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line.push_str(cell);
            line.push_str(&" ".repeat(width + 2 - cell.len()));
        }
        lines.push(line.trim_end().to_owned());
    }
    lines.join("\n")
}
