//! The process's own memory, as the kernel counts it.

use std::{fs::File, io, os::unix::fs::FileExt};

use tikv_jemalloc_ctl::{Access, AsName, arenas};

/// Reads the process's resident size.
pub struct Resident {
    /// Kept open, so that it can be read when descriptors have run out.
    statm: File,
}

impl Resident {
    pub fn open() -> io::Result<Self> {
        Ok(Self { statm: File::open("/proc/self/statm")? })
    }

    pub fn bytes(&self) -> Option<usize> {
        let mut buffer = [0; 128];
        let length = self.statm.read_at(&mut buffer, 0).ok()?;
        let line = str::from_utf8(&buffer[..length]).ok()?;
        // The second field is the number of resident pages.
        let pages: usize = line.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size())
    }
}

/// Has the allocator give back the freed pages that it keeps for a while. Otherwise they would
/// look like memory in use, and more would be given up than is needed.
pub fn release_freed_pages() {
    for arena in 0..arenas::narenas::read().unwrap_or(0) {
        let key = format!("arena.{arena}.dirty_decay_ms\0");
        let keep_for = key.as_str().name();
        // An arena that no thread has used has no such key.
        let Ok(usual): Result<isize, _> = keep_for.read() else { continue };
        // A time of zero makes jemalloc give them all back at once.
        let _ = keep_for.write(0_isize);
        let _ = keep_for.write(usual);
    }
}
