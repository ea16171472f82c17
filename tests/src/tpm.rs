//! A TPM, played by swtpm.

use std::net::TcpStream;

use tempfile::TempDir;

use crate::process::{Process, free_address, system, wait_until};

pub struct Tpm {
    pub tcti: String,
    _process: Process,
    _state: TempDir,
}

impl Tpm {
    pub fn start() -> Self {
        Self::with_state(tempfile::tempdir().unwrap())
    }

    /// The chip whose state swtpm has left in this folder.
    pub fn with_state(state: TempDir) -> Self {
        let port = free_address().port();
        let control = port + 1;
        let arguments = format!(
            "socket --tpm2 --tpmstate dir={} --server type=tcp,port={port},bindaddr=127.0.0.1 \
             --ctrl type=tcp,port={control},bindaddr=127.0.0.1 --flags not-need-init,startup-clear",
            state.path().display()
        );
        let process = Process::start(&mut system("swtpm", &arguments));
        wait_until("swtpm", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { tcti: format!("swtpm:host=127.0.0.1,port={port}"), _process: process, _state: state }
    }

    pub fn flags(&self) -> String {
        format!("--store tpm --tcti {}", self.tcti)
    }
}
