//! The limits on memory that the kernel holds this process to.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rustix::io::Errno;

/// All in bytes.
#[derive(Clone, Copy, PartialEq)]
pub struct Machine {
    installed: usize,
    /// The lowest limit that applies, if any is below what is installed.
    limit: Option<usize>,
    /// The size of all TCP buffers at which the kernel squeezes every socket.
    pub tcp_mem: usize,
}

impl Machine {
    /// Fails only if a file cannot be opened just now.
    pub fn read() -> io::Result<Self> {
        Self::without_limits().with_limits_in(Path::new("/"))
    }

    pub fn without_limits() -> Self {
        let system = rustix::system::sysinfo();
        Self::of_size(system.totalram as usize * system.mem_unit as usize)
    }

    /// The most that the process may use.
    pub fn memory(&self) -> usize {
        self.limit.unwrap_or(self.installed)
    }

    pub fn default_max_memory(&self) -> usize {
        match self.limit {
            Some(limit) => limit / 4 * 3,
            None => self.installed / 2,
        }
    }

    fn of_size(installed: usize) -> Self {
        // The kernel's default. A container is not shown the real figure.
        Self { installed, limit: None, tcp_mem: installed / 16 }
    }

    fn with_limits_in(mut self, root: &Path) -> io::Result<Self> {
        let mut limits = Vec::new();
        let membership = read(&root.join("proc/self/cgroup"))?;
        for line in membership.lines() {
            for file in limit_files(line, &root.join("sys/fs/cgroup")) {
                // One that is absent, or says `max`, sets no limit.
                limits.push(read(&file)?.trim().parse().ok());
            }
        }
        // In version 1, this shows a limit that was set above the top of what is mounted.
        let statistics = read(&root.join("sys/fs/cgroup/memory/memory.stat"))?;
        limits.push(number_after("hierarchical_memory_limit", &statistics));
        // An LXC guest is shown its limit as the machine's size.
        let kibibytes = number_after("MemTotal:", &read(&root.join("proc/meminfo"))?);
        limits.push(kibibytes.and_then(|kibibytes| kibibytes.checked_mul(1024)));
        self.limit = limits.into_iter().flatten().filter(|limit| *limit < self.installed).min();

        let tcp_mem = read(&root.join("proc/sys/net/ipv4/tcp_mem"))?;
        let pressure_begins = tcp_mem.split_whitespace().nth(1);
        if let Some(pages) = pressure_begins.and_then(|pages| pages.parse::<usize>().ok()) {
            self.tcp_mem = pages.saturating_mul(rustix::param::page_size());
        }
        Ok(self)
    }
}

/// The files that may limit memory, for one `id:controllers:path` line of `/proc/self/cgroup`.
fn limit_files(line: &str, mount: &Path) -> Vec<PathBuf> {
    let fields: Vec<&str> = line.splitn(3, ':').collect();
    let [_id, controllers, path] = fields[..] else { return Vec::new() };
    if controllers.is_empty() {
        // Version 2 has one tree for all controllers.
        files_on_the_way_up(mount, path, &["memory.max", "memory.high"])
    } else if controllers.split(',').any(|name| name == "memory") {
        files_on_the_way_up(&mount.join("memory"), path, &["memory.limit_in_bytes"])
    } else {
        Vec::new()
    }
}

/// Some may not exist: in a container `path` may be the host's, with only the top of it mounted.
fn files_on_the_way_up(mount: &Path, path: &str, names: &[&str]) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for folder in Path::new(path.trim_start_matches('/')).ancestors() {
        files.extend(names.iter().map(|name| mount.join(folder).join(name)));
    }
    files
}

/// A file's text, which is empty if this process has no such file.
fn read(file: &Path) -> io::Result<String> {
    let passing = [Errno::MFILE, Errno::NFILE, Errno::NOMEM];
    match fs::read_to_string(file) {
        Ok(text) => Ok(text),
        Err(error)
            if Errno::from_io_error(&error).is_some_and(|errno| passing.contains(&errno)) =>
        {
            Err(error)
        }
        Err(_) => Ok(String::new()),
    }
}

fn number_after(name: &str, text: &str) -> Option<usize> {
    let mut from_name = text.split_whitespace().skip_while(|word| *word != name);
    from_name.nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const INSTALLED: usize = 1 << 30;

    fn machine(files: &[(&str, String)]) -> Machine {
        let root = tempfile::tempdir().unwrap();
        let membership = ("proc/self/cgroup", "4:memory:/docker/x\n0::/a/b\n".to_owned());
        for (file, text) in files.iter().chain([&membership]) {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Machine::of_size(INSTALLED).with_limits_in(root.path()).unwrap()
    }

    #[test]
    fn the_lowest_limit_counts_wherever_it_is_shown() {
        let places = |limit: usize| {
            [
                ("sys/fs/cgroup/a/b/memory.max", format!("{limit}\n")),
                ("sys/fs/cgroup/a/b/memory.high", format!("{limit}\n")),
                ("sys/fs/cgroup/a/memory.high", format!("{limit}\n")),
                ("sys/fs/cgroup/memory.max", format!("{limit}\n")),
                ("sys/fs/cgroup/memory/docker/memory.limit_in_bytes", format!("{limit}\n")),
                ("sys/fs/cgroup/memory/memory.stat", format!("hierarchical_memory_limit {limit}")),
                ("proc/meminfo", format!("MemTotal:   {} kB\nMemFree: 1 kB\n", limit / 1024)),
            ]
        };
        for (index, lowest) in places(256 << 20).into_iter().enumerate() {
            let mut files = places(512 << 20);
            files[index] = lowest;
            assert_eq!(machine(&files).default_max_memory(), 192 << 20, "{}", files[index].0);
        }
        assert_eq!(machine(&places(INSTALLED)).default_max_memory(), INSTALLED / 2);
        let unlimited = [("sys/fs/cgroup/a/memory.max", "max\n".to_owned())];
        assert_eq!(machine(&unlimited).default_max_memory(), INSTALLED / 2);
    }

    #[test]
    fn tcp_mem_is_where_pressure_begins_or_else_the_kernels_default() {
        let shown = machine(&[("proc/sys/net/ipv4/tcp_mem", "300\t400\t600\n".to_owned())]);
        assert_eq!(shown.tcp_mem, 400 * rustix::param::page_size());
        assert_eq!(machine(&[]).tcp_mem, INSTALLED / 16);
    }
}
