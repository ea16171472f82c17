//! Runs the targets of `fuzz/` under libFuzzer.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::command::{command, output, run};
use crate::install;

/// The coverage that cargo-fuzz asks for. Without a sanitizer, stable Rust can give it.
const COVERAGE: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";
/// Inputs can pass the longest header and the longest SMTP line. One that takes ten seconds is a failure.
const LIMITS: &str = "-max_len=20000 -timeout=10";

#[derive(clap::Args)]
pub struct Arguments {
    /// Files of fuzz/fuzz_targets, without their ending. By default, all of them
    names: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

pub fn run_all(Arguments { names, seconds }: Arguments) -> Result<()> {
    let known = targets()?;
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        bail!("there is no fuzz target `{unknown}`; there are {}", known.join(", "));
    }
    let names = if names.is_empty() { known } else { names };
    let programs = build(&names)?;
    let results: Vec<_> = names.iter().map(|name| fuzz(&programs.join(name), name, seconds)).collect();
    for (name, result) in names.iter().zip(&results) {
        match result {
            Ok(executions) => eprintln!("{name}: passed {executions} inputs in {seconds} s"),
            Err(error) => eprintln!("{name}: FAILED: {error:#}"),
        }
    }
    let failed = results.iter().filter(|result| result.is_err()).count();
    ensure!(failed == 0, "{failed} of {} fuzz targets failed", names.len());
    Ok(())
}

fn targets() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir("fuzz/fuzz_targets")? {
        names.extend(entry?.path().file_stem().map(|name| name.to_string_lossy().into_owned()));
    }
    names.sort();
    Ok(names)
}

/// Gives the folder of the programs. Naming the platform keeps the coverage flags from build scripts.
fn build(names: &[String]) -> Result<PathBuf> {
    // libFuzzer is written in C++.
    install::programs(&[("c++", "g++")])?;
    let host = output(&mut command("rustc", "--print host-tuple")).context("rustc does not name this platform")?;
    let build = format!("build --locked --package saip-fuzz --profile fuzz --target {host}");
    run(command("cargo", &format!("{build} --target-dir target/fuzz/build"))
        .args(names.iter().flat_map(|name| ["--bin", name]))
        .env("RUSTFLAGS", COVERAGE))?;
    Ok(format!("target/fuzz/build/{host}/fuzz").into())
}

/// Gives the number of inputs that were tried.
fn fuzz(program: &Path, name: &str, seconds: u32) -> Result<u64> {
    let [corpus, failures] = ["corpus", "failures"].map(|kind| format!("target/fuzz/{kind}/{name}"));
    let (regressions, log) = (format!("fuzz/regressions/{name}"), format!("target/fuzz/{name}.log"));
    fs::create_dir_all(&corpus)?;
    fs::create_dir_all(&failures)?;
    eprintln!("Fuzzing {name} for {seconds} s. Its log is {log}");
    let status = Command::new(program)
        .args(LIMITS.split(' '))
        .args([format!("-max_total_time={seconds}"), format!("-artifact_prefix={failures}/")])
        // libFuzzer adds what it finds to the first folder only.
        .args(["-print_final_stats=1", &corpus])
        .args(Some(&regressions).filter(|folder| Path::new(folder).exists()))
        .env("SAIP_FUZZ_SEEDS", &corpus)
        .stderr(fs::File::create(&log)?)
        .status()
        .with_context(|| format!("cannot start {}", program.display()))?;

    let text = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
    let after = |label: &str| text.lines().find_map(|line| Some(line.split_once(label)?.1.trim()));
    if status.success() {
        return after("stat::number_of_executed_units:")
            .and_then(|count| count.parse().ok())
            .context("it tried nothing");
    }
    let is_cause = |line: &&str| line.contains("panicked at") || line.contains("ERROR: ");
    let lines = text.lines().skip_while(|line| !is_cause(line)).take(4);
    let cause: String = lines.map(|line| format!("\n    {line:.300}")).collect();
    match after("Test unit written to") {
        Some(input) => bail!(
            "{cause}\n  The input is {input}\n  Repeat the failure with: {} {input}\n  \
             Once it is fixed, copy the input into {regressions}/",
            program.display()
        ),
        None => bail!("{cause}\n  It ended with {status} before it saved an input. See {log}"),
    }
}
