//! Binding sockets or taking over those of others.

use std::{
    fs,
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddr},
    os::{
        fd::OwnedFd,
        unix::fs::{FileTypeExt, PermissionsExt},
    },
    path::Path,
};

use socket2::{Domain, Type};
use tokio::net::{TcpListener, UnixListener};

use super::{
    hand_over::{ACTIVATED, Descriptors},
    start_error::{BindError, StartError},
};
use crate::{config::ListenAddress, net::socket::limit_unsent};

/// The most connections that may wait in a TCP listener's accept queue.
pub const MAX_BACKLOG: usize = 8192;

/// Whether a socket on an IPv6 address takes IPv4 connections too.
#[derive(Clone, Copy, PartialEq)]
pub enum Ipv6Mode {
    DualStack,
    Ipv6Only,
}

/// What a TCP socket is for. A successor takes one only for the same purpose, since on port 0 the
/// address alone would not tell the admin port from a public one.
#[derive(Clone, Copy)]
pub enum Role {
    Listener,
    Admin,
}

/// Binds a port that no successor will take over.
#[cfg(feature = "ends")]
pub fn bind_plain(address: SocketAddr) -> Result<TcpListener, StartError> {
    take_or_bind_plain(&mut Descriptors::default(), Role::Listener, address)
}

/// For a port that is not one of the relay's listeners, such as the admin port.
pub fn take_or_bind_plain(
    descriptors: &mut Descriptors,
    role: Role,
    address: SocketAddr,
) -> Result<TcpListener, StartError> {
    take_or_bind_tcp(descriptors, role, address, Ipv6Mode::DualStack)
        .map_err(|error| bind_error(ListenAddress::Tcp(address), error, descriptors))
}

pub fn take_or_bind_tcp(
    descriptors: &mut Descriptors,
    role: Role,
    address: SocketAddr,
    mode: Ipv6Mode,
) -> io::Result<TcpListener> {
    let mut name = match role {
        Role::Listener => format!("listener {address}"),
        Role::Admin => format!("admin {address}"),
    };
    // The mode of a bound socket cannot be changed.
    if address.is_ipv6() && mode == Ipv6Mode::Ipv6Only {
        name.push_str(" ipv6-only");
    }
    let activated = descriptors.activated.take_tcp(address);
    let open = || match activated {
        Some(socket) => Ok(socket),
        None => bind_tcp(address, mode),
    };
    let socket = socket2::Socket::from(descriptors.take_or_open(name, open)?);
    // Accepted sockets inherit this.
    limit_unsent(&(&socket).into());
    // On a socket that already listens, this only sets the length of its queue.
    socket.listen(MAX_BACKLOG as i32)?;
    TcpListener::from_std(socket.into())
}

/// The socket at `path`, if it came to this process or to a predecessor by socket activation.
pub fn take_activated_unix(
    descriptors: &mut Descriptors,
    path: &Path,
) -> io::Result<Option<UnixListener>> {
    let name = format!("{ACTIVATED}unix:{}", path.display());
    let activated = descriptors.activated.take_unix(path);
    if activated.is_none() && !descriptors.has_inherited(&name) {
        return Ok(None);
    }
    let socket = descriptors.take_or_open(name, || activated.ok_or(ErrorKind::NotFound.into()))?;
    UnixListener::from_std(socket.into()).map(Some)
}

pub fn take_or_bind_unix(
    descriptors: &mut Descriptors,
    path: &Path,
    mode: Option<u32>,
) -> io::Result<UnixListener> {
    let name = format!("listener unix:{}", path.display());
    // Nobody can reach a socket whose file is gone.
    if !path.exists() {
        descriptors.discard(&name);
    }
    let socket = descriptors.take_or_open(name, || bind_unix(path))?;
    if let Some(mode) = mode {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    }
    UnixListener::from_std(socket.into())
}

fn bind_tcp(address: SocketAddr, mode: Ipv6Mode) -> io::Result<OwnedFd> {
    let socket = match socket2::Socket::new(Domain::for_address(address), Type::STREAM, None) {
        // On a kernel without IPv6, "every address" means every IPv4 address.
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
            let every_ipv4 = SocketAddr::from((Ipv4Addr::UNSPECIFIED, address.port()));
            return bind_tcp(every_ipv4, Ipv6Mode::DualStack);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(mode == Ipv6Mode::Ipv6Only)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn bind_unix(path: &Path) -> io::Result<OwnedFd> {
    if is_stale_socket(path) {
        fs::remove_file(path)?;
    }
    Ok(UnixListener::bind(path)?.into_std()?.into())
}

/// Whether `path` is a socket on which nothing listens any more, as after a crash.
fn is_stale_socket(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if !is_socket {
        return false;
    }
    let connected = std::os::unix::net::UnixStream::connect(path);
    connected.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

pub fn bind_error(
    address: ListenAddress,
    error: io::Error,
    descriptors: &Descriptors,
) -> StartError {
    StartError::Bind(BindError {
        address,
        error,
        unclaimed: descriptors.activated.unclaimed(),
        has_predecessor: descriptors.has_predecessor(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_taken_port_443_leads_to_the_page_on_sharing() {
        for (port, kind, leads_there) in [
            (443, ErrorKind::AddrInUse, true),
            (8443, ErrorKind::AddrInUse, false),
            (443, ErrorKind::PermissionDenied, false),
        ] {
            let address = ListenAddress::Tcp((Ipv4Addr::LOCALHOST, port).into());
            let message = bind_error(address, kind.into(), &Descriptors::default()).to_string();
            assert_eq!(message.contains("(docs/proxies.md)"), leads_there, "{message}");
        }
    }
}
