//! The audit log: a line of JSON for each request that makes a claim. A request only ever copies its line to memory.

mod file;
mod line;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use file::LogFile;
use parking_lot::Mutex;
use saip_policy::Decision;
use saip_verify::internal::Request;
use saip_verify::{Caller, Evidence};

/// The most bytes that wait for the disk. Only verified requests may use the second half.
const QUEUE: usize = 8 << 20;
const PERIOD: Duration = Duration::from_millis(50);
/// How long a stopping daemon waits for the disk.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Audit(Arc<Inner>);

struct Inner {
    queue: Mutex<Vec<u8>>,
    file: Mutex<LogFile>,
    dropped: AtomicU64,
}

impl Audit {
    pub fn open(path: &Path) -> Result<Self> {
        let file = LogFile::open(path).with_context(|| format!("cannot open the audit log {}", path.display()))?;
        Ok(Self(Arc::new(Inner { queue: Mutex::default(), file: file.into(), dropped: 0.into() })))
    }

    /// Starts the thread that writes. It must not start before privileges are given up.
    pub fn start(&self) -> std::io::Result<()> {
        let shared = self.0.clone();
        let write = move || loop {
            std::thread::sleep(PERIOD);
            shared.write();
        };
        std::thread::Builder::new().name("audit".into()).spawn(write).map(drop)
    }

    /// The lines that were lost, to a full queue or a failed write.
    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Relaxed)
    }

    /// Writes what is waiting, unless the file is stuck.
    pub fn flush(&self) {
        let (shared, (done, is_done)) = (self.0.clone(), std::sync::mpsc::channel());
        std::thread::spawn(move || {
            shared.write();
            done.send(())
        });
        if is_done.recv_timeout(PATIENCE).is_err() {
            tracing::warn!("the audit log is stuck, and its last lines are lost");
        }
    }

    pub(super) fn record(&self, request: &Request<'_>, caller: &Caller, decision: &Decision) {
        let (line, room) = (
            line::of(request, caller, decision),
            if caller.evidence() == Evidence::Signature { QUEUE } else { QUEUE / 2 },
        );
        let mut queue = self.0.queue.lock();
        if queue.len() + line.len() > room {
            self.0.dropped.fetch_add(1, Relaxed);
        } else {
            queue.extend_from_slice(line.as_bytes());
        }
    }
}

impl Inner {
    fn write(&self) {
        let mut file = self.file.lock();
        let lines = std::mem::take(&mut *self.queue.lock());
        self.dropped.fetch_add(file.append(&lines), Relaxed);
    }
}
