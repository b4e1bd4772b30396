//! Flags that the commands of both ends share.

use std::{
    io::{Write, stderr},
    path::Path,
};

use rustls::pki_types::CertificateDer;

use crate::{
    config::{self, Mistakes, Socks},
    net::url::Url,
};

pub fn url(flag: &str, text: &str) -> Result<Url, Mistakes> {
    Url::parse(text).map_err(|why| Mistakes::in_flag(flag, why.to_string()))
}

/// A URL that is dialled with no proxy.
pub fn direct_url(flag: &str, text: &str) -> Result<Url, Mistakes> {
    let url = url(flag, text)?;
    if url.origin.host.is_onion() {
        let why = "an onion address needs a proxy, which this command lacks; use the relay's \
                   other address";
        return Err(Mistakes::in_flag(flag, why));
    }
    Ok(url)
}

/// A URL that is dialled through the command's `--proxy`, if it has one.
pub fn reachable_url(flag: &str, text: &str, proxy: Option<&Socks>) -> Result<Url, Mistakes> {
    let url = url(flag, text)?;
    if proxy.is_none() && url.origin.host.is_onion() {
        let why = "an onion address needs Tor; add --proxy socks5h://127.0.0.1:9050";
        return Err(Mistakes::in_flag(flag, why));
    }
    Ok(url)
}

pub fn proxy(text: Option<&str>) -> Result<Option<Socks>, Mistakes> {
    text.map(config::socks).transpose().map_err(|why| Mistakes::in_flag("--proxy", why.for_flags()))
}

pub fn extra_roots(ca_file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, Mistakes> {
    let Some(path) = ca_file else { return Ok(Vec::new()) };
    let wrong = |why| Mistakes::in_flag("--ca-file", format!("{} {why}", path.display()));
    let pem = std::fs::read(path).map_err(|error| wrong(format!("cannot be read: {error}")))?;
    let roots = config::read_roots(&pem).map_err(|error| wrong(error.to_string()))?;
    for objection in config::unused_blocks(&pem, &roots, None) {
        let _ = writeln!(stderr(), "warning: --ca-file: {} {objection}", path.display());
    }
    Ok(roots)
}
