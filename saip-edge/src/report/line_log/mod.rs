//! A log of lines, as the audit log and the access log are. A request only ever copies its line to memory.

mod file;
mod queue;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use anyhow::{Context, Result};
use file::LogFile;
use parking_lot::Mutex;
use queue::Queue;
use saip_limits::Party;

/// A shorter period costs more in wake-ups and small writes than it saves in cache misses.
const PERIOD: Duration = Duration::from_millis(50);
/// How long a stopping daemon waits for the disk.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct LineLog(Arc<Inner>);

struct Inner {
    /// `audit` or `access`.
    kind: &'static str,
    path: Option<PathBuf>,
    has_thread: AtomicBool,
    queue: Mutex<Queue>,
    /// With the buffer that takes turns with the queue's.
    file: Mutex<(LogFile, Vec<u8>)>,
    dropped: AtomicU64,
}

impl LineLog {
    /// Without a path it is written to standard output.
    pub fn open(kind: &'static str, path: Option<&Path>) -> Result<Self> {
        let file = match path {
            Some(path) => {
                LogFile::open(kind, path).with_context(|| format!("cannot open the {kind} log {}", path.display()))
            }
            None => LogFile::standard_output(kind).context("cannot write to standard output"),
        };
        Ok(Self(Arc::new(Inner {
            kind,
            path: path.map(PathBuf::from),
            has_thread: false.into(),
            queue: Mutex::default(),
            file: (file?, Vec::new()).into(),
            dropped: 0.into(),
        })))
    }

    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// Starts the thread that writes, unless there is one. It must not start before privileges are given up, and it ends
    /// once nobody else has the log.
    pub fn start(&self) -> std::io::Result<()> {
        if self.0.has_thread.swap(true, Relaxed) {
            return Ok(());
        }
        let shared = self.0.clone();
        let write = move || {
            while Arc::strong_count(&shared) > 1 {
                std::thread::sleep(PERIOD);
                shared.write();
            }
            shared.write();
        };
        std::thread::Builder::new().name(self.0.kind.into()).spawn(write).map(drop)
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
            tracing::warn!("the {} log is stuck, and its last lines are lost", self.0.kind);
        }
    }

    pub(super) fn push(&self, line: &[u8], party: Party<'_>) {
        if !self.0.queue.lock().push(line, party) {
            self.0.dropped.fetch_add(1, Relaxed);
        }
    }
}

impl Inner {
    fn write(&self) {
        let (file, lines) = &mut *self.file.lock();
        self.queue.lock().swap(lines);
        self.dropped.fetch_add(file.append(lines), Relaxed);
        // A busy log does not grow its buffer anew each time, and a quiet one gives the memory back.
        let len = lines.len();
        lines.clear();
        lines.shrink_to(4 * len);
    }
}
