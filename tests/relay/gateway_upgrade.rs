//! SIGUSR2 to `gateway`.

use std::cell::Cell;

use bhttp::Message;
use futures_util::future::join_all;

use crate::support::{ends::*, *};

fn melt() -> Message {
    dated(inner("POST", "/v1/melt/bolt11", "{}"), 0)
}

async fn installed(mint: &Gateway) -> Relay {
    let folder = Folder::new();
    let mut command = folder.installed_command();
    command.args(["gateway", "--json", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]);
    command.args(["--state-dir=keys", "--rate=100000", "--target", &mint.origin()]);
    Relay::spawn(folder, command).await
}

async fn assert_folder_is_locked(gateway: &Relay) {
    let another = "gateway --listen=127.0.0.1:0 --state-dir=keys --target=http://127.0.0.1:1";
    gateway.folder.run(another).await.expect(1, &["another gateway is using"]);
}

#[tokio::test]
async fn under_load_each_payment_runs_once_whichever_process_gets_its_copy() {
    let mint = mock_mint().await;
    let gateway = installed(&mint).await;
    let published = keys(&gateway).await;
    let (paid, is_over) = (Cell::new(0), Cell::new(false));
    let payers = join_all((0..3).map(|_| async {
        let mut front = gateway.client(Wire::Http1).await;
        while !is_over.get() {
            let (sealed, opener) = seal(&published, &melt());
            let reply = front.ask(post(WELL_KNOWN, sealed.clone())).await;
            assert_eq!(unseal(opener, &reply).0, 200);
            paid.set(paid.get() + 1);
            if reply.header("connection") == "close" {
                front = gateway.client(Wire::Http1).await;
            }
            // Only the process that ran it has its answer.
            let copy = gateway.ask(post(WELL_KNOWN, sealed)).await;
            assert!(copy.status == 409 || copy.body == reply.body, "{}", copy.status);
            gateway.admin("/readyz").await.is_ok("ready\n");
        }
    }));
    let upgrades = async {
        let first = gateway.upgrade().await;
        let second = gateway.upgrade_of(first.pid).await;
        first.exit().await;
        is_over.set(true);
        second
    };
    let (_, _last) = tokio::join!(payers, upgrades);
    assert_eq!(mint.count("melt"), paid.get());
    assert_eq!(keys(&gateway).await, published);
}

#[tokio::test]
async fn the_old_gateway_serves_the_connections_that_it_has_even_through_two_signals() {
    let (mint, mut calls) = slow_mint().await;
    let mut gateway = installed(&mint).await;
    let mut silent = gateway.raw(Wire::Http1, "").await;
    let mut idle = gateway.client(Wire::Http1).await;
    let published = idle.ask(get(WELL_KNOWN)).await.body;
    let _successor = gateway.upgrade().await;
    assert_folder_is_locked(&gateway).await;

    let (sealed, opener) = seal(&published, &melt());
    let started = idle.start(post(WELL_KNOWN, sealed.clone())).await;
    let call = soon(calls.recv()).await.unwrap();
    gateway.signal(Signal::TERM);
    read_until_closed(&mut silent).await;
    gateway.signal(Signal::TERM);
    assert_eq!(gateway.ask(post(WELL_KNOWN, sealed)).await.status, 409);
    call.finish("paid").await;
    assert_eq!(unseal(opener, &Reply::read(started).await).0, 200);
    assert!(gateway.own_exit().await.success());
    assert_folder_is_locked(&gateway).await;
}

#[tokio::test]
async fn a_successor_that_cannot_start_leaves_the_old_gateway_its_ports_and_its_lock() {
    let mint = mock_mint().await;
    let gateway = installed(&mint).await;
    gateway.folder.write("keys/identity.json", "{");
    gateway.failed_upgrade().await;
    gateway.logs("identity.json is damaged").await;
    assert_eq!(ask(&gateway, &melt()).await.0, 200);
    assert_folder_is_locked(&gateway).await;
}

#[tokio::test]
async fn the_old_gateway_opens_what_is_sealed_for_its_successors_new_key() {
    let mint = mock_mint().await;
    let gateway = installed(&mint).await;
    // Each serves one more request, and so one look at the old gateway.
    let mut fronts = Vec::new();
    for _ in 0..50 {
        let mut front = gateway.client(Wire::Http1).await;
        front.ask(get(WELL_KNOWN)).await;
        fronts.push(front);
    }
    let old = keys(&gateway).await;
    std::fs::remove_file(gateway.folder.0.path().join("keys/keys.json")).unwrap();
    let _successor = gateway.upgrade().await;
    let new = keys(&gateway).await;
    assert_ne!(new, old);

    let mut looks = tokio::time::interval(std::time::Duration::from_millis(200));
    for mut front in fronts {
        looks.tick().await;
        let (sealed, opener) = seal(&new, &melt());
        let reply = front.ask(post(WELL_KNOWN, sealed)).await;
        if reply.status == 200 {
            assert_eq!(reply.header("connection"), "close");
            assert_eq!(unseal(opener, &reply).0, 200);
            return;
        }
    }
    panic!("the old gateway never learned the new key");
}
