//! Keeping a program that ignores the proxy from reaching another machine.
//!
//! Landlock lets TCP connect only to the ports on which something listens on loopback alone, the
//! proxy among them. It knows no addresses, so those ports stay open elsewhere too. A seccomp
//! filter takes away the ways round Landlock: UDP, and with it DNS, every other protocol, TCP
//! Fast Open, and io_uring. Neither needs a privilege, and all children inherit both.

use std::collections::BTreeMap;

use landlock::{
    AccessNet, CompatLevel, Compatible, NetPort, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetError,
};
use nix::libc::{
    AF_ALG, AF_INET, AF_INET6, AF_NETLINK, AF_UNIX, EACCES, IPPROTO_TCP, MSG_FASTOPEN, SOCK_STREAM,
    SYS_io_uring_setup, SYS_sendmmsg, SYS_sendmsg, SYS_sendto, SYS_socket,
};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::socket_table;

/// Other machines' resolvers and mints are on these, so a local service does not open them.
const NEVER_OPENED: [u16; 4] = [53, 80, 443, 853];
/// The bits of a socket's type that are not flags.
const TYPE_MASK: u64 = 0xf;

// The places of the arguments of `socket`.
const DOMAIN: u8 = 0;
const TYPE: u8 = 1;
const PROTOCOL: u8 = 2;

/// What the kernel lacks.
#[derive(Debug, thiserror::Error)]
pub enum ConfinementError {
    #[error("it has no Landlock for TCP, which came with Linux 6.7")]
    NoLandlock,
    #[error("it takes no seccomp filter, so UDP stays open")]
    NoSeccomp,
}

/// Confines the calling thread, and whatever it runs.
pub fn confine(proxy_port: u16) -> Result<(), ConfinementError> {
    limit_tcp(proxy_port).map_err(|_| ConfinementError::NoLandlock)?;
    forbid_the_rest().map_err(|_| ConfinementError::NoSeccomp)
}

fn limit_tcp(proxy_port: u16) -> Result<(), RulesetError> {
    let mut ports = socket_table::loopback_only_ports();
    ports.retain(|port| !NEVER_OPENED.contains(port));
    ports.insert(proxy_port);
    let mut ruleset = Ruleset::default()
        .set_compatibility(CompatLevel::HardRequirement)
        .handle_access(AccessNet::ConnectTcp)?
        .create()?;
    for port in ports {
        ruleset = ruleset.add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
    }
    ruleset.restrict_self()?;
    Ok(())
}

fn forbid_the_rest() -> Result<(), seccompiler::Error> {
    // A call is refused if any of its rules holds, or if it has none.
    let refused = BTreeMap::from([
        (SYS_socket, refused_sockets()?),
        (SYS_sendto, vec![fast_open_in_argument(3)?]),
        (SYS_sendmsg, vec![fast_open_in_argument(2)?]),
        (SYS_sendmmsg, vec![fast_open_in_argument(3)?]),
        (SYS_io_uring_setup, Vec::new()),
    ]);
    let refusal = SeccompAction::Errno(EACCES as u32);
    let architecture = std::env::consts::ARCH.try_into()?;
    let filter = SeccompFilter::new(refused, SeccompAction::Allow, refusal, architecture)?;
    seccompiler::apply_filter(&BpfProgram::try_from(filter)?)
}

/// Every socket that could leave this machine, save plain TCP.
fn refused_sockets() -> Result<Vec<SeccompRule>, BackendError> {
    let mut unknown_domain = Vec::new();
    for known in [AF_UNIX, AF_NETLINK, AF_ALG, AF_INET, AF_INET6] {
        unknown_domain.push(condition(DOMAIN, SeccompCmpOp::Ne, known)?);
    }
    let mut rules = vec![SeccompRule::new(unknown_domain)?];
    for domain in [AF_INET, AF_INET6] {
        let is_internet = condition(DOMAIN, SeccompCmpOp::Eq, domain)?;
        for other_type in SOCK_STREAM + 1..=TYPE_MASK as i32 {
            let has_type = condition(TYPE, SeccompCmpOp::MaskedEq(TYPE_MASK), other_type)?;
            rules.push(SeccompRule::new(vec![is_internet.clone(), has_type])?);
        }
        let is_not_default = condition(PROTOCOL, SeccompCmpOp::Ne, 0)?;
        let is_not_tcp = condition(PROTOCOL, SeccompCmpOp::Ne, IPPROTO_TCP)?;
        rules.push(SeccompRule::new(vec![is_internet, is_not_default, is_not_tcp])?);
    }
    Ok(rules)
}

/// With this flag, sending makes a connection with no call of `connect`.
fn fast_open_in_argument(place: u8) -> Result<SeccompRule, BackendError> {
    let is_set = condition(place, SeccompCmpOp::MaskedEq(MSG_FASTOPEN as u64), MSG_FASTOPEN)?;
    SeccompRule::new(vec![is_set])
}

fn condition(place: u8, test: SeccompCmpOp, value: i32) -> Result<SeccompCondition, BackendError> {
    SeccompCondition::new(place, SeccompCmpArgLen::Dword, test, value as u64)
}
