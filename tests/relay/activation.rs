//! Socket activation of `serve` and `gateway`.

use std::{
    net::{SocketAddr, TcpListener, UdpSocket},
    os::{fd::OwnedFd, unix::net::UnixListener},
};

use tokio::{net::UnixStream, process::Command};

use crate::support::*;

/// Runs `installed` as systemd would, with `socket` as descriptor 3.
fn activated(folder: &Folder, socket: impl Into<OwnedFd>, arguments: &str) -> Command {
    folder.install(BINARY);
    let script = format!("LISTEN_FDS=1 LISTEN_PID=$$ exec ./installed {arguments} 3<&0 </dev/null");
    let mut command = folder.command("sh");
    command.args(["-c", &script]).stdin(socket.into()).process_group(0);
    command
}

async fn serve(socket: impl Into<OwnedFd>, listen: &str, gateway: &Gateway) -> Relay {
    let config = format!("listen: [{{address: '{listen}'}}]\nroutes: [{{{}}}]", gateway.route());
    let folder = Folder::new().with("relay.yaml", completed(&config));
    let command = activated(&folder, socket, "serve --config relay.yaml");
    Relay::spawn(folder, command).await
}

fn listening() -> (TcpListener, SocketAddr) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test]
async fn a_request_that_came_before_the_start_is_served_and_so_is_one_after_a_hand_over() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let (socket, address) = listening();
    for host in ["127.0.0.1", "0.0.0.0", "[::]"] {
        let mut early = Client::connect(address, Wire::Http1, 1).await;
        let started = early.start(post("/", "early")).await;
        let listen = format!("{host}:{}", address.port());
        let mut relay = serve(socket.try_clone().unwrap(), &listen, &gateway).await;
        Reply::read(started).await.is_ok("early");
        assert_eq!(relay.listeners, [address.to_string()]);

        drop(early);
        let successor = relay.upgrade().await;
        assert!(relay.own_exit().await.success());
        relay.ask(post("/", "later")).await.is_ok("later");
        successor.signal(Signal::TERM);
        successor.exit().await;
    }
}

#[tokio::test]
async fn the_file_of_a_passed_unix_socket_outlives_the_relay_and_its_successor() {
    let gateway = Gateway::echo(Wire::Http1).await;
    let run = Folder::new();
    let path = run.0.path().join("relay.sock");
    let socket = UnixListener::bind(&path).unwrap();
    for is_upgraded in [true, false, false] {
        let listen = format!("unix:{}", path.display());
        let mut relay = serve(socket.try_clone().unwrap(), &listen, &gateway).await;
        let stream = UnixStream::connect(&path).await.unwrap();
        Client::over(stream, Wire::Http1).await.ask(post("/", "x")).await.is_ok("x");
        if is_upgraded {
            let successor = relay.upgrade().await;
            successor.signal(Signal::TERM);
            successor.exit().await;
        } else {
            relay.signal(Signal::TERM);
        }
        assert!(relay.exit().await.success());
        assert!(path.exists());
    }
}

#[cfg(feature = "ends")]
#[tokio::test]
async fn a_gateway_takes_its_socket_too() {
    use crate::support::ends::*;

    let mint = mock_mint().await;
    let (socket, address) = listening();
    let target = mint.origin();
    let arguments = format!("gateway --json --listen={address} --state-dir=keys --target={target}");
    let folder = Folder::new();
    let command = activated(&folder, socket, &arguments);
    let gateway = Relay::spawn(folder, command).await;
    assert_eq!(ask(&gateway, &inner("GET", "/v1/keys", "")).await.0, 200);
    let _successor = gateway.upgrade().await;
    assert_eq!(ask(&gateway, &inner("GET", "/v1/keys", "")).await.0, 200);
}

#[tokio::test]
async fn a_socket_that_cannot_be_used_is_named() {
    let arguments = "serve --gateway http://127.0.0.1:1/ --listen 127.0.0.1:0";
    let (socket, address) = listening();
    let folder = Folder::new();
    let phrases = [&address.to_string(), "no listener has that address"];
    Finished::of(activated(&folder, socket, arguments)).await.expect(1, &phrases);
    let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
    Finished::of(activated(&folder, datagrams, arguments)).await.expect(1, &["ListenStream="]);
}
