//! The manual's list of the files that hold the promises is complete, and its size is as stated.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const ARCHITECTURE: &str = include_str!("../../docs/architecture.md");
const README: &str = include_str!("../../README.md");

/// What `serve` does not run.
const TOOLS: [&str; 4] = ["audit", "cli", "ends", "fuzzing"];
/// The calls by which a request, or the connection that carries it, is ended early.
const CUTS: [&str; 9] = [
    ".give_up(",
    ".give_up_for_shutdown(",
    ".stalled(",
    ".stalls_at(",
    ".poll_evicted(",
    ".poll_drop_input(",
    ".reset_on_close(",
    ".send_reset(",
    ".abrupt_shutdown(",
];

#[test]
fn a_file_that_names_a_promise_or_cuts_a_request_is_listed() {
    let source = Path::new(ROOT).join("src");
    let mut holders = BTreeSet::new();
    for path in rust_files(&source) {
        let name = path.strip_prefix(&source).unwrap();
        let code = without_tests(&path).to_lowercase();
        let names_a_promise = (1..=5).any(|number| code.contains(&format!("promise {number}")));
        let is_tool = TOOLS.iter().any(|tool| name.starts_with(tool));
        if !is_tool && (names_a_promise || CUTS.iter().any(|call| code.contains(call))) {
            holders.insert(name.to_str().unwrap().to_owned());
        }
    }
    assert!(holders.contains("capacity/holding.rs"), "{holders:?}");
    let listed = listed();
    let missing: Vec<_> = holders.difference(&listed).collect();
    assert!(missing.is_empty(), "add {missing:?} to the table in docs/architecture.md");
}

#[test]
fn the_readme_gives_the_size_of_the_list() {
    let files = listed();
    let source = Path::new(ROOT).join("src");
    let lines: usize =
        files.iter().map(|name| without_tests(&source.join(name)).lines().count()).sum();
    let readme = README.replace('\n', " ");
    let start = format!(" {} files of about ", files.len());
    let advice = format!("the README should say:{start}{lines} lines");
    let (_, rest) = readme.split_once(&start).expect(&advice);
    let stated: usize = rest.split(' ').next().unwrap().replace(',', "").parse().unwrap();
    assert!(stated.abs_diff(lines) < lines / 20, "{advice}");
}

#[test]
fn every_file_that_the_architecture_names_is_there() {
    for name in file_names(ARCHITECTURE) {
        let exists = |folder: &&str| Path::new(ROOT).join(folder).join(name).is_file();
        assert!(["", "src", "src/ends"].iter().any(exists), "{name} is gone");
    }
}

fn listed() -> BTreeSet<String> {
    let (_, section) = ARCHITECTURE.split_once("## Where each promise is kept").unwrap();
    let (section, _) = section.split_once("\n## ").unwrap();
    let rows = section.lines().filter(|line| line.starts_with('|'));
    rows.flat_map(file_names).map(str::to_owned).collect()
}

fn file_names(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').filter(|quoted| quoted.ends_with(".rs"))
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

fn without_tests(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned()
}
