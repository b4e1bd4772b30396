//! Connecting to whichever of several addresses answers first (RFC 8305).

use std::{io, net::IpAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{net::TcpStream, time::sleep};

use crate::{failure::UpstreamError, net::socket::limit_unsent};

/// How long one address has before the next is tried too (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

/// Tries one address after another without giving up on the earlier ones, and gives the first
/// connection with its address. The next is tried after `STAGGER`, or as soon as an attempt fails.
pub async fn first_to_connect(
    addresses: Vec<IpAddr>,
    port: u16,
) -> Result<(TcpStream, IpAddr), UpstreamError> {
    let mut untried = alternate_families(addresses).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = UpstreamError::Unreachable;
    loop {
        if let Some(address) = untried.next() {
            attempts.push(connect(address, port));
        }
        let finished = tokio::select! {
            finished = attempts.next() => finished,
            () = sleep(STAGGER), if untried.len() > 0 => continue,
        };
        match finished {
            Some(Ok((stream, address))) => {
                limit_unsent(&(&stream).into());
                return Ok((stream, address));
            }
            Some(Err(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                failure = UpstreamError::Refused;
            }
            Some(Err(_)) => {}
            None => return Err(failure),
        }
    }
}

async fn connect(address: IpAddr, port: u16) -> io::Result<(TcpStream, IpAddr)> {
    let stream = TcpStream::connect((address, port)).await?;
    Ok((stream, address))
}

/// Lets IPv4 and IPv6 take turns, starting with the family of the first address.
fn alternate_families(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let Some(first) = addresses.first() else { return addresses };
    let (preferred, others): (Vec<IpAddr>, Vec<IpAddr>) =
        addresses.iter().partition(|address| address.is_ipv6() == first.is_ipv6());

    let mut alternating = Vec::with_capacity(addresses.len());
    let mut others = others.into_iter();
    for address in preferred {
        alternating.push(address);
        if let Some(other) = others.next() {
            alternating.push(other);
        }
    }
    alternating.extend(others);
    alternating
}
