//! What it takes to start another daemon like the one that is running.

use std::ffi::OsString;
use std::io;
use std::os::unix::fs::MetadataExt;

use serde::{Deserialize, Serialize};

/// The variables by which a service manager hears from its service.
const SERVICE_VARIABLES: [&str; 2] = ["NOTIFY_SOCKET", "WATCHDOG_USEC"];

/// It passes between releases.
#[derive(Debug, Serialize, Deserialize)]
pub struct Process {
    pub id: u32,
    /// The device and the inode of its program.
    pub program: (u64, u64),
    pub arguments: Vec<OsString>,
    pub folder: OsString,
    pub variables: Vec<(String, OsString)>,
    /// Whether a setting has changed that a reload cannot apply, and a take-over can.
    pub is_outdated: bool,
}

impl Process {
    pub fn this(is_outdated: bool) -> io::Result<Self> {
        let variable = |name: &str| Some((name.into(), std::env::var_os(name)?));
        Ok(Self {
            id: std::process::id(),
            program: own_program()?,
            arguments: std::env::args_os().skip(1).collect(),
            folder: std::env::current_dir().unwrap_or_else(|_| "/".into()).into(),
            variables: SERVICE_VARIABLES.into_iter().filter_map(variable).collect(),
            is_outdated,
        })
    }

    /// Whether it runs another program file than this process does.
    pub fn is_another_program(&self) -> io::Result<bool> {
        Ok(self.program != own_program()?)
    }
}

fn own_program() -> io::Result<(u64, u64)> {
    std::fs::metadata("/proc/self/exe").map(|file| (file.dev(), file.ino()))
}
