//! The requests that have been here, so that a relay cannot have one run twice (RFC 9458 §6.5).
//!
//! A request's fingerprint is on disk before the request goes to the mint, so no crash loses it.
//! Fingerprints are kept in two generations. The older is dropped only when the newer is full and
//! also older than a date's window, and by then a dated request is refused for its date.
//!
//! A request with no date has no such end. Those have generations of their own, which other
//! traffic does not fill, so they are remembered for as long as the bound on memory allows.
//!
//! Two gateways use the files while one replaces the other. So each locks them to add a
//! fingerprint, and first reads what the other has added.
//!
//! A request is noted by the hash of its ciphertext. Earlier releases go by its tag, so a tag that
//! is read from the files counts too, and each is written for them. But this process does not
//! remember the tags that it writes: a relay could have a payment refused, by first sending a
//! request of its own with the same tag.

use std::{
    collections::HashSet,
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind},
    mem,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    fingerprint::{Fingerprint, Mark},
    state_error::StateError,
};
use crate::{ends::date, private_file::write_atomically};

/// A file is this line, and then fingerprints, which have the same length.
const HEADER: &[u8; 16] = b"seen requests 1\n";
const GENERATION_SIZE: usize = 400_000;
/// The whole window, with a margin for a clock that is set back.
const MIN_GENERATION_AGE: Duration =
    Duration::from_secs(2 * (date::ACCEPTED_BEFORE + date::ACCEPTED_AFTER));

/// How long a request must be remembered.
#[derive(Clone, Copy)]
pub enum Retention {
    Window,
    Lasting,
}

#[derive(Debug, PartialEq)]
pub enum Recorded {
    New,
    Repeat,
}

pub struct Journal {
    memory: Mutex<Memory>,
    /// Locked against another gateway while the files are used. None in the demo.
    lock_file: Option<File>,
    folder: PathBuf,
}

struct Memory {
    window: Generations,
    lasting: Generations,
}

struct Generations {
    current: HashSet<Mark>,
    previous: HashSet<Mark>,
    /// When this process began or first read `current`.
    begun: Instant,
    /// The file of `current`. None in the demo.
    log: Option<Log>,
}

struct Log {
    path: PathBuf,
    file: Arc<File>,
    /// Where the fingerprints that have been read or written end.
    end: u64,
}

impl Journal {
    pub fn open(folder: Option<&Path>) -> Result<Self, StateError> {
        let memory = Memory { window: Generations::empty(), lasting: Generations::empty() };
        let mut journal =
            Self { memory: Mutex::new(memory), lock_file: None, folder: PathBuf::new() };
        if let Some(folder) = folder {
            journal.folder = folder.to_owned();
            journal.load().map_err(|error| journal.state_error(error))?;
        }
        Ok(journal)
    }

    /// A quick look that never waits. It may miss a request, which `record` then finds.
    pub fn is_known_repeat(&self, fingerprint: &Fingerprint) -> bool {
        self.memory.try_lock().is_some_and(|memory| memory.contains(fingerprint))
    }

    /// Notes a request, unless it has been here before. It blocks until the note is on disk.
    pub fn record(
        &self,
        fingerprint: Fingerprint,
        retention: Retention,
        now: Instant,
    ) -> Result<Recorded, StateError> {
        self.try_record(fingerprint, retention, now).map_err(|error| self.state_error(error))
    }

    /// Finds out whether a request could be noted now, and notes none.
    pub fn test(&self) -> Result<(), StateError> {
        let mut memory = self.memory.lock();
        let testing = || memory.window.test().and_then(|()| memory.lasting.test());
        self.with_files_locked(testing).map_err(|error| self.state_error(error))
    }

    fn try_record(
        &self,
        fingerprint: Fingerprint,
        retention: Retention,
        now: Instant,
    ) -> io::Result<Recorded> {
        let mut memory = self.memory.lock();
        let recorded = self.with_files_locked(|| memory.insert(fingerprint, retention, now))?;
        let mut written = Vec::from_iter(memory.window.file());
        if matches!(retention, Retention::Lasting) {
            written.extend(memory.lasting.file());
        }
        // With no lock held, requests that arrive together share one wait for the disk.
        drop(memory);
        for file in written {
            file.sync_data()?;
        }
        Ok(recorded)
    }

    fn load(&mut self) -> io::Result<()> {
        let path = self.folder.join("seen.lock");
        self.lock_file = Some(OpenOptions::new().append(true).create(true).mode(0o600).open(path)?);
        self.with_files_locked(|| {
            let mut memory = self.memory.lock();
            memory.window = Generations::load(self.folder.join("seen-dated"))?;
            memory.lasting = Generations::load(self.folder.join("seen-undated"))?;
            Ok(())
        })
    }

    fn with_files_locked<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(lock_file) = &self.lock_file else { return work() };
        lock_file.lock()?;
        let result = work();
        lock_file.unlock()?;
        result
    }

    /// A damaged file comes inside the I/O error. Any other is a failure to write.
    fn state_error(&self, error: io::Error) -> StateError {
        match error.downcast() {
            Ok(damaged) => damaged,
            Err(error) => StateError::Unwritable { path: self.folder.join("seen-*"), error },
        }
    }
}

impl Memory {
    fn contains(&self, fingerprint: &Fingerprint) -> bool {
        let marks = [fingerprint.ciphertext, fingerprint.tag];
        marks.iter().any(|mark| self.window.contains(mark) || self.lasting.contains(mark))
    }

    fn insert(
        &mut self,
        fingerprint: Fingerprint,
        retention: Retention,
        now: Instant,
    ) -> io::Result<Recorded> {
        self.window.catch_up()?;
        self.lasting.catch_up()?;
        if self.contains(&fingerprint) {
            return Ok(Recorded::Repeat);
        }
        self.window.write(fingerprint.tag, now)?;
        self.generations(retention).insert(fingerprint.ciphertext, now)?;
        Ok(Recorded::New)
    }

    fn generations(&mut self, retention: Retention) -> &mut Generations {
        match retention {
            Retention::Window => &mut self.window,
            Retention::Lasting => &mut self.lasting,
        }
    }
}

impl Generations {
    fn empty() -> Self {
        Self { current: HashSet::new(), previous: HashSet::new(), begun: Instant::now(), log: None }
    }

    fn load(path: PathBuf) -> io::Result<Self> {
        let mut loaded = Self::empty();
        if previous_path(&path).try_exists()? {
            Log::open(previous_path(&path))?.read_new(&mut loaded.previous)?;
        }
        let mut log = Log::open(path)?;
        log.read_new(&mut loaded.current)?;
        loaded.log = Some(log);
        Ok(loaded)
    }

    fn contains(&self, mark: &Mark) -> bool {
        self.current.contains(mark) || self.previous.contains(mark)
    }

    fn file(&self) -> Option<Arc<File>> {
        self.log.as_ref().map(|log| log.file.clone())
    }

    /// Reads what another gateway has written since this one last looked.
    fn catch_up(&mut self) -> io::Result<()> {
        let Some(log) = &mut self.log else { return Ok(()) };
        if log.is_at_its_path()? {
            return log.read_new(&mut self.current);
        }
        let mut reloaded = Self::load(log.path.clone())?;
        // The file may also have been deleted, and then only memory has these.
        reloaded.previous.extend(&self.current);
        *self = reloaded;
        Ok(())
    }

    fn insert(&mut self, mark: Mark, now: Instant) -> io::Result<()> {
        self.write(mark, now)?;
        self.current.insert(mark);
        Ok(())
    }

    /// Adds `mark` to the file alone.
    fn write(&mut self, mark: Mark, now: Instant) -> io::Result<()> {
        let length = self.log.as_ref().map_or(self.current.len(), Log::length);
        if length >= GENERATION_SIZE && now - self.begun >= MIN_GENERATION_AGE {
            self.begin_generation(now)?;
        }
        match &mut self.log {
            Some(log) => log.append(&mark),
            None => Ok(()),
        }
    }

    /// Writes less than a fingerprint, which counts for nothing if a crash leaves it there.
    fn test(&mut self) -> io::Result<()> {
        self.catch_up()?;
        let Some(log) = &self.log else { return Ok(()) };
        log.file.write_all_at(&[0; size_of::<Mark>() - 1], log.end)?;
        log.file.set_len(log.end)?;
        log.file.sync_data()
    }

    fn begin_generation(&mut self, now: Instant) -> io::Result<()> {
        if let Some(log) = &mut self.log {
            log.file.sync_data()?;
            fs::rename(&log.path, previous_path(&log.path))?;
            *log = Log::open(log.path.clone())?;
        }
        self.previous = mem::take(&mut self.current);
        self.begun = now;
        Ok(())
    }
}

impl Log {
    /// Makes the file if there is none.
    fn open(path: PathBuf) -> io::Result<Self> {
        if !path.try_exists()? {
            write_atomically(&path, HEADER)?;
        }
        let file = OpenOptions::new().read(true).write(true).open(&path)?;
        let mut header = [0; HEADER.len()];
        if file.read_exact_at(&mut header, 0).is_err() || header != *HEADER {
            let if_deleted = "together with keys.json, so that no old request can be opened";
            let damaged = StateError::Damaged { path, if_deleted };
            return Err(io::Error::new(ErrorKind::InvalidData, damaged));
        }
        Ok(Self { path, file: Arc::new(file), end: HEADER.len() as u64 })
    }

    fn is_at_its_path(&self) -> io::Result<bool> {
        let own = self.file.metadata()?.ino();
        Ok(fs::metadata(&self.path).is_ok_and(|found| found.ino() == own))
    }

    /// A crash may have left part of a fingerprint at the end. The next is written over it.
    fn read_new(&mut self, into: &mut HashSet<Mark>) -> io::Result<()> {
        let unread = self.file.metadata()?.len().saturating_sub(self.end);
        let mut bytes = vec![0; unread as usize];
        self.file.read_exact_at(&mut bytes, self.end)?;
        let (fingerprints, _torn): (&[Mark], _) = bytes.as_chunks();
        into.extend(fingerprints);
        self.end += size_of_val(fingerprints) as u64;
        Ok(())
    }

    fn length(&self) -> usize {
        (self.end as usize - HEADER.len()) / size_of::<Mark>()
    }

    fn append(&mut self, mark: &Mark) -> io::Result<()> {
        self.file.write_all_at(mark, self.end)?;
        self.end += mark.len() as u64;
        Ok(())
    }
}

fn previous_path(path: &Path) -> PathBuf {
    path.with_extension("old")
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn numbered(number: usize) -> Fingerprint {
        let mark = (number as u128).to_be_bytes();
        Fingerprint { ciphertext: mark, tag: mark.map(|byte| !byte), whole: mark }
    }

    fn record(journal: &Journal, number: usize, now: Instant) -> Recorded {
        journal.record(numbered(number), Retention::Window, now).unwrap()
    }

    /// Adds a whole generation to the file, as another gateway would.
    fn fill(folder: &TempDir, first: usize) {
        let path = folder.path().join("seen-dated");
        let mut bytes = fs::read(&path).unwrap();
        bytes.extend((first..first + GENERATION_SIZE).flat_map(|number| numbered(number).tag));
        fs::write(path, bytes).unwrap();
    }

    #[test]
    fn a_request_is_new_once_whichever_gateway_gets_it_and_however_they_end() {
        let folder = TempDir::new().unwrap();
        let open = || Journal::open(Some(folder.path())).unwrap();
        let mut gateways = [open(), open()];
        let mut seen = HashSet::new();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..400 {
            let gateway = &mut gateways[random.usize(..2)];
            if random.u8(..10) == 0 {
                let torn = OpenOptions::new().append(true).open(folder.path().join("seen-dated"));
                io::Write::write_all(&mut torn.unwrap(), &[0xff; 15][..random.usize(..16)])
                    .unwrap();
                *gateway = open();
            }
            let number = random.usize(..150);
            let retention = if random.bool() { Retention::Window } else { Retention::Lasting };
            let recorded = gateway.record(numbered(number), retention, Instant::now()).unwrap();
            assert_eq!(recorded == Recorded::New, seen.insert(number));
        }
    }

    #[test]
    fn no_flood_pushes_a_request_out_inside_its_window_and_memory_is_bounded_after_it() {
        let folder = TempDir::new().unwrap();
        let open = || Journal::open(Some(folder.path())).unwrap();
        let journal = open();
        let other = open();
        let start = Instant::now();
        assert_eq!(record(&journal, 0, start), Recorded::New);
        journal.record(numbered(1), Retention::Lasting, start).unwrap();
        for flood in 1..=2 {
            fill(&folder, flood * 1_000_000);
            assert_eq!(record(&journal, 10 + flood, start), Recorded::New);
        }
        assert_eq!(record(&journal, 2, start + MIN_GENERATION_AGE), Recorded::New);
        for gateway in [&journal, &other] {
            assert_eq!(record(gateway, 0, start), Recorded::Repeat);
            assert_eq!(record(gateway, 2, start), Recorded::Repeat);
        }

        fill(&folder, 3_000_000);
        assert_eq!(record(&journal, 3, start + 2 * MIN_GENERATION_AGE), Recorded::New);
        for gateway in [&journal, &open()] {
            let is_known = [0, 1, 2].map(|number| gateway.is_known_repeat(&numbered(number)));
            assert_eq!(is_known, [false, true, true]);
        }
    }

    #[test]
    fn a_request_with_a_tag_of_a_strangers_choice_shuts_no_other_out() {
        let folder = TempDir::new().unwrap();
        let journal = Journal::open(Some(folder.path())).unwrap();
        let payment = numbered(0);
        for (number, tag) in [(1, payment.tag), (2, payment.ciphertext)] {
            let forged = Fingerprint { tag, ..numbered(number) };
            journal.record(forged, Retention::Window, Instant::now()).unwrap();
        }
        assert_eq!(record(&journal, 0, Instant::now()), Recorded::New);
        assert_eq!(record(&journal, 0, Instant::now()), Recorded::Repeat);
        let for_earlier_releases = fs::read(folder.path().join("seen-dated")).unwrap();
        assert!(for_earlier_releases.as_chunks().0.contains(&payment.tag));
    }

    #[test]
    fn a_file_of_format_1_opens_and_another_is_refused() {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("seen-undated");
        fs::write(&path, b"seen requests 1\n0123456789abcdef").unwrap();
        let noted = Fingerprint { tag: *b"0123456789abcdef", ..numbered(0) };
        assert!(Journal::open(Some(folder.path())).unwrap().is_known_repeat(&noted));
        fs::write(&path, b"seen requests 2\n").unwrap();
        let error = Journal::open(Some(folder.path())).err().unwrap();
        assert!(error.to_string().contains("later release"));
    }
}
