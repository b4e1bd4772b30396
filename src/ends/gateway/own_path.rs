//! The path under which wallets know this mint, such as `/Bitcoin`, where the mint itself knows
//! nothing of it.
//!
//! One name can have several mints but only one gateway, so a sealed request may be meant for a
//! neighbour. Without `--mint-url`, a front that sends us the info tells which path is ours: it
//! asks for the info under that path alone.

use parking_lot::Mutex;

use super::{state_error::StateError, state_file::StateFile};

const MAX_LENGTH: usize = 256;

pub struct OwnPath {
    /// The first path under which the info was asked for, or the one that the operator wrote into
    /// the file; None until then. The root is never learned, since people try that by hand.
    learned: Mutex<Option<String>>,
    file: StateFile,
}

impl OwnPath {
    pub(super) fn open(file: StateFile) -> Result<Self, StateError> {
        let parse = |bytes: &[u8]| {
            Some(str::from_utf8(bytes).ok()?.trim().trim_end_matches('/').to_owned())
        };
        let learned = file.read(parse, "to learn the mint's path again")?;
        Ok(Self { learned: Mutex::new(learned), file })
    }

    /// Takes `path` as the mint's, unless it has one already.
    pub fn learn(&self, path: &str) {
        let mut learned = self.learned.lock();
        // Caddy takes some letters beyond ASCII for the ones in a path that it matches.
        let is_plain = path.len() <= MAX_LENGTH && path.bytes().all(|byte| byte.is_ascii_graphic());
        if learned.is_some() || path.is_empty() || !is_plain {
            return;
        }
        *learned = Some(path.to_owned());
        if let Err(error) = self.file.write(&format!("{path}\n")) {
            let reason = error.to_string();
            tracing::warn!(reason, "the mint's path will be learned again after a restart");
        }
    }

    pub fn get(&self) -> Option<String> {
        self.learned.lock().clone()
    }
}
