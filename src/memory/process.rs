//! The process's own memory, as the kernel counts it.

use std::{fs::File, io, os::unix::fs::FileExt};

use tikv_jemalloc_ctl::{Access, AsName, arenas};

/// Kept open, so that it can be read when descriptors have run out.
pub struct Resident(File);

impl Resident {
    pub fn open() -> io::Result<Self> {
        File::open("/proc/self/statm").map(Self)
    }

    pub fn bytes(&self) -> Option<usize> {
        let mut line = [0; 128];
        let length = self.0.read_at(&mut line, 0).ok()?;
        let pages = str::from_utf8(&line[..length]).ok()?.split(' ').nth(1)?;
        Some(pages.parse::<usize>().ok()? * rustix::param::page_size())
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
        let _ = keep_for.write(0_isize);
        let _ = keep_for.write(usual);
    }
}
