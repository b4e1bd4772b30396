//! Wallet URLs. A wallet names a gateway by appending its origin to the URL of the relay, which
//! gives a path such as `/https://gateway.example/`.

use percent_encoding::percent_decode_str;

use crate::{failure::Failure, net::url::Origin};

/// The path that the wallet was given, which may be empty, and the origin that it appended.
pub fn split(path: &str) -> Result<(&str, Origin), Failure> {
    // The appended part has at most four slashes.
    for (index, _) in path.rmatch_indices('/').take(4) {
        match origin(&path[index..]) {
            Ok(origin) => return Ok((path[..index].trim_end_matches('/'), origin)),
            Err(Failure::NoRoute) => continue,
            Err(failure) => return Err(failure),
        }
    }
    Err(Failure::NoRoute)
}

/// Fails with `NoRoute` if `path` does not look like an origin, and with `NotAllowed` if it does
/// but its host or port is not valid.
fn origin(path: &str) -> Result<Origin, Failure> {
    let path = percent_decode_str(path).decode_utf8_lossy();
    let (scheme, rest) = path.trim_start_matches('/').split_once(":/").ok_or(Failure::NoRoute)?;
    let https = scheme.eq_ignore_ascii_case("https");
    if !https && !scheme.eq_ignore_ascii_case("http") {
        return Err(Failure::NoRoute);
    }
    // A proxy in front may have merged the two slashes.
    let rest = rest.strip_prefix('/').unwrap_or(rest);
    let authority = rest.strip_suffix('/').unwrap_or(rest);
    if authority.contains('/') {
        return Err(Failure::NoRoute);
    }
    let origin = if https { Origin::secure(authority) } else { Origin::plain(authority) };
    origin.map_err(|_| Failure::NotAllowed)
}
