//! The default `max_memory`, and the warnings about a written one.

use super::*;

#[tokio::test]
async fn a_limit_that_is_too_low_or_more_than_the_machine_has_gets_a_warning() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let relay = Relay::before(&gateway, "limits: {max_memory: 128MiB}").await;
    assert!(!relay.log().contains("limits.max_memory is"));
    for (limit, warning) in
        [("32MiB", "the relay may use more than that"), ("900000GiB", "this process may use only")]
    {
        let config = format!("routes: [{{{}}}]\nlimits: {{max_memory: {limit}}}", gateway.route());
        relay.reload(&config).await;
        relay.logs(warning).await;
        relay.ask(post("/", "x")).await.is_ok("x");
    }
}

/// A file of the test's own stands in for `/proc/meminfo`, as lxcfs's does.
#[tokio::test]
#[ignore = "needs the right to make a namespace"]
async fn the_default_follows_the_limit_as_it_changes() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let folder = Folder::new()
        .with("relay.yaml", completed(&format!("routes: [{{{}}}]", gateway.route())))
        .with("meminfo", "MemTotal: 262144 kB\n");
    let mut command = folder.command("unshare");
    let script = "mount --bind meminfo /proc/meminfo && exec \"$0\" serve --config relay.yaml";
    command.args(["--map-root-user", "--mount", "sh", "-c", script, BINARY]);
    let relay = Relay::spawn(folder, command).await;
    assert_eq!(relay.metric("memory_budget_bytes").await, Some(192.0 * MIB as f64));

    relay.folder.write("meminfo", "MemTotal: 524288 kB\n");
    relay.metric_reaches("memory_budget_bytes", 384 << 20).await;
    relay.logs("384.0 MiB").await;
}
