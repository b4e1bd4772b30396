//! Starting the wrapped program.
//!
//! `wrap` does not stay as the program's parent: it becomes the program, by `exec`. So the program
//! has the process id, the process group and the ignored signals that it would have had anyway,
//! and its caller sees its own exit. Nothing has to be passed on, so nothing can be passed wrongly.

use std::{
    env,
    ffi::{OsStr, OsString},
    io,
    os::unix::process::CommandExt,
    process::Command,
};

use super::{
    companion::{Companion, Settings},
    companion_error::CompanionError,
    confinement::confine,
    terminal::tell,
};

const PROXY_VARIABLES: [&str; 6] =
    ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "http_proxy", "https_proxy", "all_proxy"];
const TRUST_VARIABLES: [&str; 4] =
    ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"];
/// Each would take some requests round the proxy. Nutshell reads its own in any case.
const BYPASS_VARIABLES: [&str; 4] = ["NO_PROXY", "SOCKS_PROXY", "SOCKS_HOST", "TOR"];

#[derive(Clone, Copy, PartialEq)]
pub enum Confinement {
    Confined,
    AllowDirect,
}

/// Replaces this process by `program`. It returns only if that fails: with the reason why the
/// program cannot be run, or with an error if the proxy cannot start.
pub fn launch(
    settings: &Settings,
    confinement: Confinement,
    program: &OsStr,
    arguments: &[OsString],
) -> Result<io::Error, CompanionError> {
    if settings.proxy.is_none() {
        warn_of_unused_proxy();
    }
    let companion = Companion::start(settings)?;
    let mut command = Command::new(program);
    command.args(arguments);
    point_at(&companion, &mut command);
    if confinement == Confinement::Confined
        && let Err(lack) = confine(companion.port)
    {
        tell(format_args!(
            "this kernel cannot keep the program from going round the proxy: {lack}"
        ));
    }
    let error = command.exec();
    companion.dismiss();
    Ok(error)
}

/// Whoever has set a proxy, as for Tor, may think that it hides them from the relay too.
fn warn_of_unused_proxy() {
    let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
    if let Some(name) = PROXY_VARIABLES.into_iter().find(is_set) {
        tell(format_args!(
            "{name} is set, but wrap does not use it, so the relay sees your address; to reach \
             the relay through Tor, add --proxy socks5h://127.0.0.1:9050"
        ));
    }
}

fn point_at(companion: &Companion, command: &mut Command) {
    for (name, _) in env::vars_os() {
        if BYPASS_VARIABLES.iter().any(|bypass| name.eq_ignore_ascii_case(bypass)) {
            command.env_remove(name);
        }
    }
    for name in PROXY_VARIABLES {
        command.env(name, format!("http://127.0.0.1:{}", companion.port));
    }
    for name in TRUST_VARIABLES {
        command.env(name, &companion.certificate);
    }
    command.env("NODE_USE_ENV_PROXY", "1");
}
