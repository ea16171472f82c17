//! The runtimes on which the daemon's threads run.

use std::io;

use tokio::runtime::{Builder, Handle, LocalRuntime};

/// A request is polled several times, so tokio's 61 would ask the kernel for news every dozen requests.
const TASKS_BETWEEN_POLLS: u32 = 256;

pub fn local_runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .event_interval(TASKS_BETWEEN_POLLS)
        .build_local(Default::default())
}

pub fn start_dns_thread() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name("dns".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}
