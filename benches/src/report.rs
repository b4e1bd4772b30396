//! Markdown output that the commands share.

use std::fs;

use anyhow::Result;

pub fn print_header(titles: &[&str]) {
    println!("\n| {} |", titles.join(" | "));
    println!("|{}", "---|".repeat(titles.len()));
}

pub fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

pub fn print_hardware() -> Result<()> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let memory = fs::read_to_string("/proc/meminfo")?;
    let memory_kib = field(&memory, "MemTotal").unwrap_or_default();
    let memory_kib: f64 = memory_kib.trim_end_matches(" kB").parse()?;
    println!(
        "Hardware: {}, {} cores, {:.0} GiB, Linux {}",
        field(&cpus, "model name").unwrap_or(std::env::consts::ARCH),
        std::thread::available_parallelism()?,
        memory_kib / 1024.0 / 1024.0,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    );
    Ok(())
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim())
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some((values[(values.len() - 1) / 2] + upper) / 2.0)
}
