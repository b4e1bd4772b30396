//! The page that a browser gets at the root. It holds no script, and nothing of the request.
//!
//! It speaks only of the routes of the host that was asked for, and names them only if the operator
//! publishes the policy.

use std::sync::Arc;

use http::{
    HeaderValue, Response, StatusCode,
    header::{ACCEPT, CONTENT_SECURITY_POLICY},
    request::Parts,
};

use super::{
    Relay, ResponseBody, local,
    route::{Destination, Route},
};
use crate::{
    config::{CASHU_PURPOSE, FrontPage, Location, Purpose},
    net::url::Url,
};

const TEMPLATE: &str = include_str!("front_page.html");

/// Whether a browser is opening the URL as a page, rather than fetching it for a script.
pub fn is_navigation(head: &Parts) -> bool {
    head.headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate")
}

pub fn accepts_html(head: &Parts) -> bool {
    let lines = head.headers.get_all(ACCEPT);
    lines.iter().any(|line| line.to_str().is_ok_and(|line| line.contains("text/html")))
}

pub fn render(relay: &Relay, host: &str) -> Response<ResponseBody> {
    let mut sections = usage_section(relay, host);
    if relay.publishes_policy() {
        sections += &routes_section(relay, host);
    }
    sections += &operator_section(&relay.front_page);
    if let Some(retention) = &relay.front_page.retention {
        sections += &format!("<h2>What its operator keeps</h2>\n<p>{}</p>\n", escape(retention));
    }

    let page = TEMPLATE.replace("<!-- sections -->\n", &sections);
    let mut response = local::with_body(StatusCode::OK, "text/html; charset=utf-8", page);
    let only_own_style = HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'");
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, only_own_style);
    response
}

fn usage_section(relay: &Relay, host: &str) -> String {
    let urls = own_urls(relay, host);
    let mut text = String::from("<h2>Using it</h2>\n");
    for url in &urls {
        let which = if url.origin.host.is_onion() { "Through Tor, its" } else { "Its" };
        text += &format!("<p>{which} address is {}.</p>\n", code(&url.without_last_slash()));
    }
    if !serves_mints(relay, host) {
        text += "<p>It is for programs that have Oblivious HTTP built in. Their own instructions \
                 say how to choose a relay.</p>\n";
        return text;
    }

    text += "<p>A Cashu wallet on a phone or in a browser needs Oblivious HTTP of its own. If its \
             settings ask for a relay, enter this one's address there, and never as a mint's. If \
             they do not, ask its makers for that: until then the mint sees your IP address, \
             unless you use Tor or a VPN.</p>\n";
    if relay.key_tunnels {
        text += &wrap_instructions(relay, &urls);
    } else {
        text += "<p>The <code>wrap</code> command adds it to wallets on the command line, but \
                 needs key tunnels, which the operator has not turned on.</p>\n";
    }
    text
}

fn wrap_instructions(relay: &Relay, urls: &[&Url]) -> String {
    let mut commands = String::new();
    for url in urls {
        let is_onion = url.origin.host.is_onion();
        let proxy = if is_onion { " --proxy socks5h://127.0.0.1:9050" } else { "" };
        commands += &wrap_command(&format!("{}{proxy}", url.without_last_slash()));
    }
    if urls.is_empty() {
        commands += &wrap_command("URL");
        commands += "<p>Write the address of this page in place of <code>URL</code>.</p>\n";
    }
    let which_mints = if relay.publishes_policy() {
        "The list below says where this relay leads."
    } else {
        "Ask the operator which mints this relay serves."
    };
    format!(
        "<p>With a Cashu wallet that runs on the command line, install \
         <code>oblivious-relay</code>, and put its <code>wrap</code> command before your usual \
         one:</p>\n\
         {commands}\
         <p>Leave the wallet set to the mint's own URL. {which_mints}</p>\n"
    )
}

fn wrap_command(relay: &str) -> String {
    let command = format!("oblivious-relay wrap --relay {relay} -- cashu invoice 64");
    format!("<p>{}</p>\n", code(&command))
}

/// The relay's public URLs that lead to the same routes as `host`.
fn own_urls<'a>(relay: &'a Relay, host: &str) -> Vec<&'a Url> {
    let leads_alike = |url: &&Url| {
        let other = url.origin.host.canonical_name();
        let mut routes = relay.routes.configured.iter();
        routes.all(|route| route.serves(Some(host)) == route.serves(Some(&other)))
    };
    relay.front_page.urls.iter().filter(leads_alike).collect()
}

/// Whether the route leads to a mint that `wrap` can verify through a key tunnel. That takes TLS,
/// unless all is on one machine.
fn wrap_can_use(route: &Route) -> bool {
    let Some(gateway) = route.gateway() else { return false };
    let Location::Mint(mint) = &gateway.settings.location else { return false };
    route.has_bare_wallet_url() && (mint.origin.https || mint.origin.host.is_loopback())
}

/// Whether `wrap` would find a mint at `host`, given key tunnels.
fn serves_mints(relay: &Relay, host: &str) -> bool {
    let is_usable = |route: &Arc<Route>| route.serves(Some(host)) && wrap_can_use(route);
    discovered_purposes(relay).iter().any(is_cashu) || relay.routes.configured.iter().any(is_usable)
}

fn discovered_purposes(relay: &Relay) -> &[Purpose] {
    match relay.routes.discovered.as_ref().map(|route| &route.destination) {
        Some(Destination::Discovered(discovery)) => &discovery.settings.purposes,
        _ => &[],
    }
}

fn is_cashu(purpose: &Purpose) -> bool {
    purpose.0.eq_ignore_ascii_case(CASHU_PURPOSE)
}

fn routes_section(relay: &Relay, host: &str) -> String {
    let mut items = String::new();
    for item in relay.routes.reached_at(host).filter_map(|route| route_item(route)) {
        items += &format!("<li>{item}</li>\n");
    }
    for purpose in discovered_purposes(relay) {
        items += &format!("<li>{}</li>\n", discovery_item(purpose));
    }
    if items.is_empty() {
        return String::new();
    }
    format!("<h2>Where it leads</h2>\n<ul>\n{items}</ul>\n")
}

/// A mint is shown as wallets have it. Of a gateway, or of a mint that needs credentials, only the
/// origin is, as its path may be secret.
fn route_item(route: &Route) -> Option<String> {
    let path = code(route.shown_path());
    let settings = &route.gateway()?.settings;
    Some(match &settings.location {
        Location::Gateway(url) => format!("{path} leads to {}", code(&url.origin.to_string())),
        Location::Mint(url) => {
            let shown =
                if settings.has_credentials() { url.origin.to_string() } else { url.to_string() };
            let mint = code(shown.trim_end_matches('/'));
            let caveat =
                if wrap_can_use(route) { "" } else { ", which <code>wrap</code> cannot use" };
            format!("{path} leads to the Cashu mint {mint}{caveat}")
        }
    })
}

fn discovery_item(purpose: &Purpose) -> String {
    let kind = if is_cashu(purpose) {
        "Cashu mints that have an Oblivious HTTP gateway".to_owned()
    } else {
        format!("gateways that list the purpose {}", code(&purpose.0))
    };
    format!("Public {kind}, unless the operator has barred them")
}

fn operator_section(settings: &FrontPage) -> String {
    let mut lines = String::new();
    for text in [&settings.operator, &settings.contact].into_iter().flatten() {
        lines += &format!("<p>{}</p>\n", escape(text));
    }
    if lines.is_empty() {
        return String::new();
    }
    format!("<h2>Who runs it</h2>\n{lines}")
}

fn code(text: &str) -> String {
    format!("<code>{}</code>", escape(text))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
