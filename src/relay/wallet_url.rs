//! The path `/https://gateway.example/`, by which wallets name a gateway.

use percent_encoding::percent_decode_str;

use crate::{failure::Failure, wire::url::Origin};

pub fn origin(path: &str) -> Result<Origin, Failure> {
    let path = percent_decode_str(path).decode_utf8_lossy();
    let (scheme, rest) = path.trim_start_matches('/').split_once(":/").ok_or(Failure::NoRoute)?;
    let https = scheme.eq_ignore_ascii_case("https");
    // A proxy in front may have merged the two slashes.
    let rest = rest.strip_prefix('/').unwrap_or(rest);
    let authority = rest.strip_suffix('/').unwrap_or(rest);
    if authority.contains('/') || !(https || scheme.eq_ignore_ascii_case("http")) {
        return Err(Failure::NoRoute);
    }
    Origin::from_authority(https, authority).map_err(|_| Failure::NotAllowed)
}
