//! Runs other programs.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// `program` with `arguments`, which are split at spaces.
pub fn command(program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace());
    command
}

/// Like [`command`], through sudo unless this is root.
pub fn as_root(program: &str, arguments: &str) -> Command {
    if is_root() { command(program, arguments) } else { command("sudo", &format!("{program} {arguments}")) }
}

pub fn is_root() -> bool {
    output(&mut command("id", "-u")).is_some_and(|user| user == "0")
}

pub fn run(command: &mut Command) -> Result<()> {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    eprintln!("$ {line}");
    let status = command.status().with_context(|| format!("cannot start `{line}`"))?;
    ensure!(status.success(), "`{line}` failed with {status}");
    Ok(())
}

pub fn shell(folder: &Path, line: &str) -> Result<()> {
    run(command("sh", "-ec").arg(line).current_dir(folder))
}

/// What the command prints, if it runs and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.stderr(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
