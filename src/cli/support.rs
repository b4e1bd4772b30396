//! What every command needs: an error, a runtime and a way to print.

use std::{
    fmt::Display,
    io::{Write, stdout},
};

use crate::{
    config::Mistakes,
    server::{self, StartError},
};

/// Why a command failed, which decides its exit status.
pub enum Error {
    /// Bad flags or a bad config: status 2.
    Usage(Mistakes),
    /// A failure at run time: status 1.
    Runtime(String),
    /// The status to exit with, when the command has already said what failed.
    Exit(u8),
}

/// Runs `work` to its end on a new runtime.
pub fn block_on(
    workers: usize,
    work: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    let runtime = server::runtime(workers)?;
    let result = runtime.block_on(work);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Like `println!`, but a closed pipe is no panic.
pub fn say(text: impl Display) {
    let _ = writeln!(stdout(), "{text}");
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Error::Runtime(message)
    }
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        Error::Runtime(error.to_string())
    }
}

impl From<Mistakes> for Error {
    fn from(mistakes: Mistakes) -> Self {
        Error::Usage(mistakes)
    }
}
