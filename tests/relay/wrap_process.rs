//! A program under `wrap` has the signals and the exit that it has without, and stays confined.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    os::unix::process::ExitStatusExt,
    process::Output,
};

use rustix::pty;

use crate::support::{wrap::*, *};

const NO_RELAY: &str = "--relay http://127.0.0.1:1";

/// Runs `script` in bash, with `$RUN` as `wrap` and its flags, and again with `$RUN` empty.
async fn with_and_without(script: &str) -> [Output; 2] {
    let home = Folder::new();
    let run = async |prefix: &str| {
        let mut shell = user_command(&home, "bash");
        soon(shell.args(["-c", script]).env("RUN", prefix).output()).await.unwrap()
    };
    [run(&format!("{BINARY} wrap {NO_RELAY} --")).await, run("").await]
}

#[tokio::test]
async fn signals_process_groups_and_exit_are_as_without_it() {
    // Says "ready" once it runs, so that the script can signal it.
    let victim =
        "set -m; mkfifo fifo$$; $RUN sh -c 'echo >$0; exec sleep 30' fifo$$ & read <fifo$$";
    let mut scripts = vec![
        "$RUN sh -c 'exit 7'; echo $?".to_owned(),
        "exec $RUN sh -c 'kill -INT $$'".to_owned(),
        "echo input | $RUN cat".to_owned(),
        "nohup $RUN sh -c 'kill -HUP $$; echo lives'".to_owned(),
        // The last seven digits are the signals up to 28. glibc keeps 32 and 33 for itself.
        "trap '' INT QUIT CHLD USR1; $RUN grep -oP '^Sig(Ign|Blk):\\s.{9}\\K.*' /proc/self/status"
            .to_owned(),
        "set -m; $RUN sh -c 'cut -d\\  -f4,5 /proc/$$/stat' >out & wait; [ \"$(<out)\" = \"$$ $!\" ]"
            .to_owned(),
        "$RUN cat /proc/thread-self/children; echo $?".to_owned(),
        "$RUN sh -c 'echo kept >&7' 7>&1".to_owned(),
        "$RUN ls /proc/self/fd".to_owned(),
        "for run in {1..10}; do flock --nonblock lock $RUN true; echo $?; done".to_owned(),
        format!("{victim}; kill -STOP $!; wait $!; echo $?; kill -KILL $!"),
    ];
    for signal in ["INT", "TERM", "HUP", "KILL", "USR1", "ALRM", "RTMIN"] {
        scripts.push(format!("{victim}; kill -{signal} $!; wait $!; echo $?"));
    }
    for script in scripts {
        let [with, without] = with_and_without(&script).await;
        assert_eq!((&with.status, &with.stdout), (&without.status, &without.stdout), "{script}");
        assert!(without.status.success() || without.status.signal() == Some(2), "{script}");
    }
}

#[tokio::test]
async fn ctrl_c_on_a_terminal_ends_a_loop_of_payments() {
    let terminal = pty::openpt(pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY).unwrap();
    pty::unlockpt(&terminal).unwrap();
    let flags = pty::OpenptFlags::RDWR | pty::OpenptFlags::NOCTTY;
    let inside = File::from(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap());
    let payment = format!("{BINARY} wrap {NO_RELAY} -- sh -c 'echo paying; exec sleep 30'");
    let home = Folder::new();
    let mut shell = user_command(&home, "setsid");
    // A script that starts the tests in the background has them ignore SIGINT.
    shell.args(["--ctty", "env", "--default-signal=INT"]);
    shell.args(["bash", "-c", &format!("for n in 1 2; do {payment}; done")]);
    shell.stdin(inside.try_clone().unwrap()).stdout(inside.try_clone().unwrap()).stderr(inside);
    let mut running = shell.spawn().unwrap();
    drop(shell);

    let typing = tokio::task::spawn_blocking(move || {
        let mut terminal = File::from(terminal);
        let mut line = String::new();
        BufReader::new(&terminal).read_line(&mut line).unwrap();
        terminal.write_all(b"\x03").unwrap();
        (terminal, line)
    });
    let (_kept_open, line) = soon(typing).await.unwrap();
    assert_eq!(line.trim(), "paying");
    assert_eq!(soon(running.wait()).await.unwrap().signal(), Some(2));
}

#[tokio::test]
async fn the_proxy_ends_with_the_program_and_says_if_it_was_not_used() {
    let home = Folder::new();
    let wrapped = Wrapped::start(wrap_command(&home, NO_RELAY), "read line").await;
    let certificate = wrapped.certificate.clone();
    let pem = std::fs::read_to_string(&certificate).unwrap();
    assert!(pem.contains("BEGIN CERTIFICATE") && !pem.contains("KEY-"));
    assert!(certificate.starts_with(home.0.path()), "others could make it again");
    // The user's own look at the port is no intruder's.
    drop(std::net::TcpStream::connect(wrapped.proxy).unwrap());
    send_signal(&wrapped.process, Signal::KILL);
    let told = wrapped.finish().await;
    assert!(told.lines().count() == 1 && told.contains("sent nothing through"), "{told}");
    assert!(!certificate.exists());

    let mut absent = wrap_command(&home, NO_RELAY);
    absent.arg("absent");
    assert_eq!(
        Finished::of(absent).await.expect(127, &["cannot run absent"]).text.lines().count(),
        1
    );
}

#[tokio::test]
async fn a_wallet_left_in_the_background_keeps_the_proxy_and_holds_no_pipe() {
    let scene = Scene::new().await;
    let command = wrap_command(&scene.home, &format!("--relay {}", scene.relay_url()));
    // As daemons do, it keeps none of the descriptors that it inherited.
    let closing = "for fd in {3..20}; do exec {fd}>&-; done";
    let script = format!("{closing}; exec 9<&0; head -n1 <&9 &>/dev/null &");
    let mut wrapped = Wrapped::start(command, &script).await;
    let input = wrapped.process.stdin.take();
    let mut errors = wrapped.process.stderr.take().unwrap();
    soon(errors.read_to_end(&mut Vec::new())).await.unwrap();
    assert_status(&wrapped.ask("GET", &scene.url("/v1/keys"), "").await, 200);
    drop(input);
    until(async || !wrapped.certificate.exists()).await;
}

/// A port that opens after the start stands for any that is not a local service's. The interop
/// tests try a real second machine.
#[tokio::test]
async fn it_reaches_local_services_and_nothing_else_unless_that_is_allowed() {
    let local = RawServer::new().await;
    let home = Folder::new();
    for (flag, expected) in [("", "yes no no "), ("--allow-direct", "yes yes yes ")] {
        let script = format!(
            "read port; for to in tcp/127.0.0.1/{} tcp/127.0.0.1/$port udp/127.0.0.1/$port; do \
             (: >/dev/$to) 2>/dev/null && printf 'yes ' || printf 'no '; done >&2",
            local.address.port()
        );
        let (later, port) = closed_port();
        let command = wrap_command(&home, &format!("{NO_RELAY} {flag}"));
        let mut wrapped = Wrapped::start(command, &script).await;
        let _listening = later.listen(8).unwrap();
        let input = wrapped.process.stdin.as_mut().unwrap();
        input.write_all(format!("{port}\n").as_bytes()).await.unwrap();
        let told = wrapped.finish().await;
        assert!(told.starts_with(expected) || told.contains("this kernel cannot"), "{told}");
    }
}
