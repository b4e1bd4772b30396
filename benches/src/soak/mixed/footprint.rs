//! The relay's memory as a cgroup counts it: what is resident, and what its sockets hold.

use anyhow::{Result, ensure};
use tokio::process::Command;

/// The relay's sockets are those at its listeners' ports, and those that lead to its gateways'.
pub async fn socket_mib(listeners: &[u16], gateways: &[u16]) -> Result<f64> {
    let accepted = listeners.iter().map(|port| format!("sport = :{port}"));
    let dialled = gateways.iter().map(|port| format!("dport = :{port}"));
    let filter = accepted.chain(dialled).collect::<Vec<_>>().join(" or ");
    let output = Command::new("ss").args(["-tmnHO", &filter]).output().await?;
    ensure!(output.status.success(), "ss failed");
    // As in skmem:(r0,rb131072,t0,tb87040,f0,w0,o0,bl0,d0): received, reserved and queued.
    let tables =
        str::from_utf8(&output.stdout)?.lines().filter_map(|line| line.split_once("skmem:("));
    let fields = tables.flat_map(|(_, table)| table.split(','));
    let bytes = fields.filter_map(|field| field.strip_prefix(['r', 'f', 'w'])?.parse::<f64>().ok());
    Ok(bytes.sum::<f64>() / 1024.0 / 1024.0)
}
