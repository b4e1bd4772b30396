//! New settings without a restart.

use std::{fs, os::unix::fs::symlink};

use crate::support::*;

#[tokio::test]
async fn unchanged_routes_keep_their_requests_connections_and_buckets() {
    let ((gateway, mut calls), added) =
        (Gateway::manual(Wire::Http2Tls).await, Gateway::echo(Wire::Http1).await);
    let kept =
        format!("{{{}, rate_limit: {{per_client: {{rate: 1/h, burst: 2}}}}}}", gateway.route());
    let relay =
        Relay::start(&format!("routes: [{kept}, {{path: /old, {}}}]", gateway.route())).await;
    let mut client = relay.client(Wire::Http2).await;
    let mut under_way = Vec::new();
    for path in ["/", "/old"] {
        under_way.push((client.start(post(path, "x")).await, calls.next().await));
    }

    relay.reload(&format!("routes: [{{path: /new, {}}}, {kept}]", added.route())).await;
    client.ask(post("/new", "x")).await.is_ok("x");
    client.ask(post("/old", "x")).await.is_problem(404, "no_route");
    under_way.push((client.start(post("/", "x")).await, calls.next().await));
    client.ask(post("/", "x")).await.is_problem(429, "rate_limited");
    for (started, call) in under_way {
        call.finish("done").await;
        Reply::read(started).await.is_ok("done");
    }
    assert_eq!(gateway.sources().len(), 1);
}

#[tokio::test]
async fn a_bad_file_leaves_the_old_settings_serving() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    relay.folder.write("relay.yaml", completed("routes: [{gatway: x}]"));
    relay.logs("did you mean `gateway`").await;
    relay.ask(post("/", "xx")).await.is_ok("xx");
    assert_eq!(relay.metric("last_reload_successful").await, Some(0.0));
    assert_eq!(relay.metric(r#"reloads_total{result="failure"}"#).await, Some(1.0));

    relay
        .reload(&format!(
            "routes: [{{{}}}]\nlimits: {{max_request_body: 1}}\nworkers: 1",
            gateway.route()
        ))
        .await;
    relay.ask(post("/", "xx")).await.is_problem(413, "request_too_large");
    assert_eq!(relay.metric("last_reload_successful").await, Some(1.0));
    assert!(
        relay
            .log()
            .lines()
            .any(|line| line.contains("needs a restart") && line.contains("workers"))
    );
}

#[tokio::test]
async fn sighup_reloads_and_the_log_level_follows() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "log: {format: json}").await;
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.signal(Signal::HUP);
    relay.logs("\"reloaded\"").await;
    assert!(!relay.log().contains("request finished"));
    relay.reload(&format!("routes: [{{{}}}]", gateway.route())).await;
    relay.ask(post("/", "x")).await.is_ok("x");
    relay.logs("request finished").await;
}

#[tokio::test]
async fn a_certificate_swapped_in_the_kubernetes_way_is_served() {
    let (gateway, folder, leaves) =
        (Gateway::echo(Wire::Http1).await, Folder::new(), [Leaf::new(), Leaf::new()]);
    let root = folder.0.path().to_owned();
    let publish = |version: usize| {
        fs::create_dir(root.join(format!("..{version}"))).unwrap();
        fs::write(root.join(format!("..{version}/cert.pem")), &leaves[version].certificate)
            .unwrap();
        fs::write(root.join(format!("..{version}/key.pem")), &leaves[version].key).unwrap();
        symlink(format!("..{version}"), root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
    };
    publish(0);
    for name in ["cert.pem", "key.pem"] {
        fs::remove_file(root.join(name)).unwrap();
        symlink(format!("..data/{name}"), root.join(name)).unwrap();
    }
    let relay = folder.serve(&format!("routes: [{{{}}}]", gateway.route())).await;
    let served = async || {
        let stream =
            secure(open(relay.address(Wire::Http1Tls), Wire::Http1, 1).await, Wire::Http1Tls)
                .await
                .unwrap();
        stream.get_ref().1.peer_certificates().unwrap()[0].clone()
    };
    let mut earlier = relay.client(Wire::Http2Tls).await;
    assert_eq!(served().await, leaves[0].der());
    publish(1);
    relay.logs("\"reloaded\"").await;
    assert_eq!(served().await, leaves[1].der());
    earlier.ask(post("/", "x")).await.is_ok("x");
}

#[tokio::test]
async fn a_reload_that_finds_no_descriptor_is_tried_again() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "").await;
    let pid = Pid::from_raw(relay.pid() as i32);
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let usual = prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();
    let moved = format!("routes: [{{path: /new, {}}}]", gateway.route());
    relay.folder.write("relay.yaml", completed(&moved));
    relay.logs("check the descriptor limit").await;

    prlimit(pid, Resource::Nofile, usual).unwrap();
    relay.logs("\"reloaded\"").await;
    relay.ask(post("/new", "x")).await.is_ok("x");
}
