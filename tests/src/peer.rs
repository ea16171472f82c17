//! Runs scripts with the packages that `cargo xtask test` installs under `target/peers`.

use std::process::Command;

use serde_json::Value;

use crate::process::{in_repository, run};

/// Python or Node, by the script's ending. `script` is a path in the repository.
pub fn interpreter(script: &str) -> Command {
    let installed = in_repository("target/peers");
    let mut command = Command::new(if script.ends_with(".py") { installed.join("bin/python") } else { "node".into() });
    command.env("NODE_PATH", installed.join("node_modules")).arg(in_repository(script));
    command
}

/// What a script in `tests/peers` prints for this job.
pub fn peer(script: &str, job: &Value) -> Result<String, String> {
    run(interpreter(&format!("tests/peers/{script}")).arg(job.to_string()))
}
