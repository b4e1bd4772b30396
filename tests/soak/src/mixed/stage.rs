//! The servers of one scene: the gateways, the relay, and perhaps a balancer.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use relay_bench::gateway::Gateway;
use relay_bench::workspace::Workspace;

use super::abused_gateways;
use super::crowd::Crowd;
use super::gateways::{HonestGateway, Route};
use super::haproxy::Balancer;
use super::ledger::Ledger;
use super::scene::{Leg, ROUTES, Scene};
use crate::relay::Relay;

pub struct Stage<'a> {
    pub relay: Relay<'a>,
    pub routes: Vec<Route>,
    pub gateways: Vec<HonestGateway>,
    pub crowd: Arc<Crowd>,
    _abused_gateways: Vec<Gateway>,
    _balancer: Option<Balancer>,
}

impl<'a> Stage<'a> {
    pub async fn start(program: &Path, scene: &Scene, workspace: &'a Workspace) -> Result<Self> {
        let ledger = Arc::new(Ledger::new(scene.clone()));
        let mut routes = Vec::new();
        let mut gateways = Vec::new();
        for index in 0..ROUTES {
            let (gateway, route) = HonestGateway::start(index, ledger.clone(), workspace).await?;
            gateways.push(gateway);
            routes.push(route);
        }
        let mut abused = Vec::new();
        for (gateway, route) in abused_gateways::start(&ledger, workspace)? {
            abused.push(gateway);
            routes.push(route);
        }

        let relay = Relay::start(program, workspace, &settings(scene, &routes, 0)).await?;
        let balancer = match scene.balancer {
            Some(leg) => Some(Balancer::start(&relay, leg).await?),
            None => None,
        };
        let endpoint = |leg: &Leg| match &balancer {
            Some(balancer) => balancer.endpoint(*leg),
            None => relay.endpoint(leg.http, leg.is_tls),
        };
        let crowd = Arc::new(Crowd::new(ledger, scene.client_legs.iter().map(endpoint).collect()));
        Ok(Self { relay, routes, gateways, crowd, _abused_gateways: abused, _balancer: balancer })
    }
}

/// The limits on counts and rates are out of reach, so that only memory can refuse a request.
/// A new `generation` changes the first route and no other.
pub fn settings(scene: &Scene, routes: &[Route], generation: u64) -> String {
    let trusted = if scene.balancer.is_some() { "127.0.0.1" } else { "" };
    let mut settings = format!(
        "limits: {{ max_memory: {}MiB, max_in_flight: 65536, max_connections_per_client: 8192 }}
rate_limit: {{ per_client: {{ rate: 10000000/s }} }}
timeouts: {{ drain: 1s }}
trusted_proxies: [{trusted}]
routes:
",
        scene.max_memory_mib
    );
    for (index, Route { path, port, is_tls, .. }) in routes.iter().enumerate() {
        let gateway = match is_tls {
            true => format!("'https://127.0.0.1:{port}/', tls: {{ ca_file: ca.pem }}"),
            false => format!("'http://127.0.0.1:{port}/'"),
        };
        let generation = if index == 0 { generation } else { 0 };
        let headers = format!("{{ x-generation: '{generation}' }}");
        settings += &format!("  - {{ path: {path}, gateway: {gateway}, headers: {headers} }}\n");
    }
    settings
}
