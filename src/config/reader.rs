//! What one reading of a config collects: mistakes, warnings and the files that it opened.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    rc::Rc,
};

use rustix::io::Errno;

use super::mistake::Message;

const MAX_FILE: u64 = 4 * 1024 * 1024;

/// Shared by all the nodes of a tree, which is why it collects through `&self`.
pub struct Reader {
    /// Where relative paths start.
    pub base: PathBuf,
    pub occasion: Occasion,
    pub mistakes: Notes,
    pub warnings: Notes,
    /// The files read so far. Thousands of routes may name the same one.
    contents: RefCell<HashMap<PathBuf, Rc<[u8]>>>,
    sources: RefCell<Sources>,
}

/// Why the config is being read.
#[derive(Clone, Copy)]
pub enum Occasion {
    Start,
    Reload,
}

#[derive(Default)]
pub struct Notes {
    list: RefCell<Vec<Note>>,
}

/// A mistake or a warning, before it is worded for a file or for flags.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Note {
    pub line: Option<usize>,
    pub key: String,
    pub message: Message,
}

/// The files that a config was made from, as they were when read.
#[derive(Clone, Default, PartialEq)]
pub struct Sources {
    /// Each path's stamp; `None` where it led to no regular file, or could not be read just then.
    stamps: HashMap<PathBuf, Option<Stamp>>,
}

/// What changes when a file does. It is taken through symbolic links, so that swapping a link
/// changes it too.
#[derive(Clone, PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

/// Why a file cannot be read, in words that follow its name.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot be read: {0}; check the path and its permissions")]
    Lasting(io::Error),
    #[error("cannot be read just now: {0}; check the descriptor limit and the disk")]
    Passing(io::Error),
    #[error("is over 4 MiB; check that it is the right file")]
    TooLarge,
}

impl Reader {
    pub fn new(base: &Path, occasion: Occasion) -> Self {
        Self {
            base: base.to_owned(),
            occasion,
            mistakes: Notes::default(),
            warnings: Notes::default(),
            contents: RefCell::default(),
            sources: RefCell::default(),
        }
    }

    /// Reads a file, which counts among the sources even if that fails.
    pub fn read_file(&self, path: &Path) -> Result<Rc<[u8]>, ReadError> {
        if let Some(bytes) = self.contents.borrow().get(path) {
            return Ok(bytes.clone());
        }
        self.sources.borrow_mut().stamps.insert(path.to_owned(), Stamp::of(path));
        let bytes = match read_at_most(path, MAX_FILE + 1) {
            Ok(bytes) => bytes,
            Err(error) if is_lasting(&error) => return Err(ReadError::Lasting(error)),
            Err(error) => {
                // With no stamp the file looks changed, so a running relay reads it again.
                self.sources.borrow_mut().stamps.insert(path.to_owned(), None);
                return Err(ReadError::Passing(error));
            }
        };
        if bytes.len() as u64 > MAX_FILE {
            return Err(ReadError::TooLarge);
        }
        let bytes = Rc::<[u8]>::from(bytes);
        self.contents.borrow_mut().insert(path.to_owned(), bytes.clone());
        Ok(bytes)
    }

    pub fn into_sources(self) -> Sources {
        self.sources.into_inner()
    }
}

impl Notes {
    pub fn push(&self, note: Note) {
        self.list.borrow_mut().push(note);
    }

    /// The notes in order, without the repeats that come of reading a value twice.
    pub fn take_distinct(&self) -> Vec<Note> {
        let mut notes = self.list.take();
        let mut seen = HashSet::new();
        notes.retain(|note| seen.insert(note.clone()));
        notes
    }
}

impl Sources {
    /// The same files as they are now.
    pub fn current(&self) -> Sources {
        let stamps = self.stamps.keys().map(|path| (path.clone(), Stamp::of(path))).collect();
        Sources { stamps }
    }
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        if !file.is_file() {
            return None;
        }
        Some(Self {
            inode: file.ino(),
            size: file.size(),
            changed_seconds: file.ctime(),
            changed_nanoseconds: file.ctime_nsec(),
        })
    }
}

/// Whether `error` is the path's own fault, and not a lack of descriptors or a failing disk.
fn is_lasting(error: &io::Error) -> bool {
    let passing = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::IO, Errno::STALE];
    Errno::from_io_error(error).is_none_or(|errno| !passing.contains(&errno))
}

fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}
