//! Origins and URLs, read strictly: an origin has one meaning, or it is refused.

use std::{
    fmt,
    hash::{Hash, Hasher},
    net::{IpAddr, Ipv4Addr},
};

use http::{HeaderValue, Uri};

/// Where RFC 9540 puts a gateway.
pub const WELL_KNOWN_GATEWAY: &str = "/.well-known/ohttp-gateway";
const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;

/// Two origins are the same whether or not their hosts were written with a last dot.
#[derive(Clone, Eq)]
pub struct Origin {
    pub https: bool,
    pub host: Host,
    pub port: u16,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Host {
    Name(Name),
    Ip(IpAddr),
}

/// A host name. It prints in lower case and with no last dot, which only DNS is given.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    text: Box<str>,
    /// Whether it had a last dot, which keeps a resolver from trying its search domains.
    is_absolute: bool,
}

/// A URL to send requests to, with the parts of a request head built once.
/// It prints without its query, which may hold an API key.
#[derive(Clone, Eq)]
pub struct Url {
    pub origin: Origin,
    /// The whole URL.
    pub absolute: Uri,
    /// The request target in origin form.
    pub path_and_query: Uri,
    pub host_header: HeaderValue,
}

/// What is wrong with a URL, and the fix. It never quotes the URL.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum UrlError {
    #[error("the URL has no scheme; start it with https://")]
    NoScheme,
    #[error("the URL must start with https:// or http://")]
    OtherScheme,
    #[error("a user name or password in the URL is not supported; use `auth` or `headers`")]
    UserInfo,
    #[error("the host is not valid; write a name like gateway.example, or an IP address")]
    Host,
    #[error("write an international host name in its xn-- form")]
    InternationalName,
    #[error("write an IPv4 address as four decimal numbers")]
    Ipv4,
    #[error("the IPv6 address in brackets is not valid")]
    Ipv6,
    #[error("the port must be a number from 1 to 65535; put an IPv6 address in brackets")]
    Port,
    #[error("the path or query has a character that must be percent-encoded")]
    Path,
    #[error("a URL's #fragment is never sent; remove it, or write # as %23")]
    Fragment,
}

impl Origin {
    /// The `https://` origin at `host` or `host:port`.
    pub fn secure(authority: &str) -> Result<Self, UrlError> {
        let (host, port) = Self::split(authority)?;
        Ok(Self { https: true, host, port: port.unwrap_or(HTTPS_PORT) })
    }

    /// The `http://` origin at `host` or `host:port`.
    pub fn plain(authority: &str) -> Result<Self, UrlError> {
        let (host, port) = Self::split(authority)?;
        Ok(Self { https: false, host, port: port.unwrap_or(HTTP_PORT) })
    }

    /// The host, and the port if there is one.
    fn split(authority: &str) -> Result<(Host, Option<u16>), UrlError> {
        if authority.contains('@') {
            return Err(UrlError::UserInfo);
        }
        let (host, port) = match authority.rsplit_once(':') {
            // A colon inside brackets is part of an IPv6 address.
            Some((host, port)) if !authority.ends_with(']') => (host, Some(parse_port(port)?)),
            _ => (authority, None),
        };
        Ok((Host::parse(host)?, port))
    }

    pub fn with_path(&self, path_and_query: &str) -> Result<Url, UrlError> {
        if !path_and_query.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(UrlError::Path);
        }
        Ok(Url {
            origin: self.clone(),
            absolute: format!("{self}{path_and_query}").parse().map_err(|_| UrlError::Path)?,
            path_and_query: path_and_query.parse().map_err(|_| UrlError::Path)?,
            host_header: self.authority().parse().map_err(|_| UrlError::Path)?,
        })
    }

    /// Whether what is sent there is hidden from the network between.
    pub fn is_confidential(&self) -> bool {
        self.https || self.host.is_loopback() || self.host.is_onion()
    }

    pub fn without_last_dot(&self) -> Self {
        let mut origin = self.clone();
        if let Host::Name(name) = &mut origin.host {
            name.is_absolute = false;
        }
        origin
    }

    /// `host:port`, or only the host if the port is the scheme's default.
    fn authority(&self) -> String {
        let default_port = if self.https { HTTPS_PORT } else { HTTP_PORT };
        if self.port == default_port {
            self.host.to_string()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

impl Host {
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        if let Some(inner) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            let address = inner.parse().map_err(|_| UrlError::Ipv6)?;
            return Ok(Host::Ip(IpAddr::V6(address)));
        }
        if let Ok(address) = text.parse::<Ipv4Addr>() {
            return Ok(Host::Ip(address.into()));
        }
        Self::parse_name(text)
    }

    fn parse_name(text: &str) -> Result<Self, UrlError> {
        if !text.is_ascii() {
            return Err(UrlError::InternationalName);
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        if name.len() > 253 || !name.split('.').all(is_label) {
            return Err(UrlError::Host);
        }
        // Resolvers read 2130706433, 0x7f.1 and 0177.0.0.1 as addresses.
        let last_label = name.rsplit('.').next().unwrap_or_default();
        if last_label.starts_with("0x") || last_label.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(UrlError::Ipv4);
        }
        // `localhost` must stay on this machine, and /etc/hosts does not know it with a dot.
        let is_absolute = text.ends_with('.') && name != "localhost";
        Ok(Host::Name(Name { text: name.into(), is_absolute }))
    }

    /// The host as text, without brackets. An IPv4 address and its IPv6-mapped form read the same.
    pub fn canonical_name(&self) -> String {
        match self {
            Host::Name(name) => name.to_string(),
            Host::Ip(address) => address.to_canonical().to_string(),
        }
    }

    pub fn is_onion(&self) -> bool {
        matches!(self, Host::Name(name) if name.is_onion())
    }

    pub fn is_loopback(&self) -> bool {
        match self {
            Host::Name(name) => &*name.text == "localhost",
            Host::Ip(address) => address.to_canonical().is_loopback(),
        }
    }
}

impl Name {
    /// What a resolver is asked for; `None` for an onion name, which DNS must not see (RFC 7686).
    pub fn for_dns(&self) -> Option<String> {
        if self.is_onion() {
            return None;
        }
        let dot = if self.is_absolute { "." } else { "" };
        Some(format!("{}{dot}", self.text))
    }

    fn is_onion(&self) -> bool {
        self.text.ends_with(".onion")
    }
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = text.split_once("://").ok_or(UrlError::NoScheme)?;
        let https = scheme.eq_ignore_ascii_case("https");
        if !https && !scheme.eq_ignore_ascii_case("http") {
            return Err(UrlError::OtherScheme);
        }
        if rest.contains('#') {
            return Err(UrlError::Fragment);
        }
        let authority_end = rest.find(['/', '?']).unwrap_or(rest.len());
        let (authority, path_and_query) = rest.split_at(authority_end);
        let origin = if https { Origin::secure(authority)? } else { Origin::plain(authority)? };
        if path_and_query.starts_with('/') {
            origin.with_path(path_and_query)
        } else {
            origin.with_path(&format!("/{path_and_query}"))
        }
    }

    pub fn path(&self) -> &str {
        self.absolute.path()
    }

    pub fn query(&self) -> Option<&str> {
        self.absolute.query()
    }

    /// As wallets write a mint's or a relay's URL.
    pub fn without_last_slash(&self) -> String {
        self.to_string().trim_end_matches('/').to_owned()
    }

    pub fn is_well_known_gateway(&self) -> bool {
        self.path().trim_end_matches('/') == WELL_KNOWN_GATEWAY
    }

    /// Resolves a `Location` header against this URL.
    pub fn join(&self, reference: &str) -> Option<Url> {
        let base = ::url::Url::parse(&self.absolute.to_string()).ok()?;
        let mut joined = base.join(reference).ok()?;
        joined.set_fragment(None);
        Some(Url::parse(joined.as_str()).ok()?.spelt_as(&self.origin))
    }

    /// If this URL is at `origin`, it takes over how that is looked up: with a last dot or without.
    pub fn spelt_as(mut self, origin: &Origin) -> Url {
        if self.origin == *origin {
            self.origin = origin.clone();
        }
        self
    }
}

/// Whether `label` may stand between the dots of a host name.
fn is_label(label: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
}

fn parse_port(text: &str) -> Result<u16, UrlError> {
    match text.parse() {
        Ok(port) if port != 0 && !text.starts_with('+') => Ok(port),
        _ => Err(UrlError::Port),
    }
}

impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        let is_same_host = match (&self.host, &other.host) {
            (Host::Name(ours), Host::Name(theirs)) => ours.text == theirs.text,
            (ours, theirs) => ours == theirs,
        };
        is_same_host && self.https == other.https && self.port == other.port
    }
}

impl Hash for Origin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.host {
            Host::Name(name) => name.text.hash(state),
            Host::Ip(address) => address.hash(state),
        }
        self.https.hash(state);
        self.port.hash(state);
    }
}

/// Here the last dot counts, so that a reload notices when one is added.
impl PartialEq for Url {
    fn eq(&self, other: &Self) -> bool {
        self.absolute == other.absolute && self.origin.host == other.origin.host
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.text.into()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Host::Name(name) => formatter.write_str(&name.text),
            Host::Ip(IpAddr::V4(address)) => write!(formatter, "{address}"),
            Host::Ip(IpAddr::V6(address)) => write!(formatter, "[{address}]"),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.https { "https" } else { "http" };
        write!(formatter, "{scheme}://{}", self.authority())
    }
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.origin, self.path())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn path_and_query_stay_as_written_and_the_query_never_prints() {
        let url = Url::parse("HTTPS://Gateway.Example.:443/v1/a:b/../%7e/?key=S3cret").unwrap();
        assert_eq!(url.path_and_query, "/v1/a:b/../%7e/?key=S3cret");
        assert_eq!(url.host_header, "gateway.example");
        assert_eq!(url.to_string(), "https://gateway.example/v1/a:b/../%7e/");
    }

    #[test]
    fn a_last_dot_makes_no_other_origin_and_outlasts_a_redirect() {
        let dotted = Url::parse("https://a.example./x").unwrap();
        let plain = Url::parse("https://a.example/x").unwrap();
        assert!(std::collections::HashSet::from([dotted.origin.clone()]).contains(&plain.origin));
        assert!(dotted != plain);
        assert!(dotted.join("/x").unwrap() == dotted);
        assert!(dotted.join("https://a.example/x").unwrap() == dotted);
    }

    #[test]
    fn odd_spellings_of_a_host_are_refused() {
        let odd = "2130706433 0x7f000001 0x7f.1 127.1 0177.0.0.1 127.0.0.1. 127.0.0.01 1.2.3.4.5 \
            user@host a@b:443 host:0 host:+1 host:65536 host: ::1 [::1%25lo] [127.0.0.1] a..b \
            a\\b a%2eb ①②⑦.0.0.1 .";
        for authority in odd.split_whitespace() {
            assert!(Origin::secure(authority).is_err(), "{authority}");
        }
    }

    #[test]
    fn redirects_resolve_against_their_base() {
        let base = Url::parse("https://a.example/x/y").unwrap();
        assert_eq!(base.join("z#f").unwrap().to_string(), "https://a.example/x/z");
        assert_eq!(base.join("//[::1]:8/").unwrap().to_string(), "https://[::1]:8/");
        assert!(base.join("https://user@b.example/").is_none());
        assert!(base.join("file:///etc/passwd").is_none());
    }
}
