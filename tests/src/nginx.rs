//! nginx with one `server` block.

use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use crate::process::{Process, free_address, system, wait_until};

pub struct Nginx {
    pub address: SocketAddr,
    pub process: Process,
    _folder: TempDir,
}

impl Nginx {
    /// `listen` has the options of that directive, and `server` the rest of the block.
    pub fn start(listen: &str, server: &str) -> Self {
        let (address, folder) = (free_address(), tempfile::tempdir().unwrap());
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{ access_log off; {} server {{ listen {address} {listen}; {server} }} }}",
            temporary.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Process::start(system("nginx", "-e stderr -c nginx.conf -p").arg(folder.path()));
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        Self { address, process, _folder: folder }
    }
}
