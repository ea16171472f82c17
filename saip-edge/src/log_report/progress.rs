//! Shows how much has been read, on standard error.

use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use saip_traffic::numbers;

const TERMINAL_PERIOD: Duration = Duration::from_millis(250);
/// Anywhere else each update is a line of its own.
const LOG_PERIOD: Duration = Duration::from_secs(5);

pub struct Progress {
    /// `None` if one of the files is a stream.
    total_bytes: Option<u64>,
    bytes: AtomicU64,
    pub lines: AtomicU64,
}

/// A file whose bytes count as they are read, before they are decompressed.
pub struct Counted<'a, R>(pub R, pub &'a Progress);

/// Clears its line when dropped.
pub struct Display(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Progress {
    /// Fails if one of the files is not there.
    pub fn of(files: &[PathBuf]) -> Result<Arc<Self>> {
        let len = |path: &PathBuf| {
            if path.as_os_str() == "-" {
                return Ok(None);
            }
            let file = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(!file.is_dir(), "{0} is a folder; name the logs in it, as in {0}/access.log*", path.display());
            Ok(file.is_file().then_some(file.len()))
        };
        let total_bytes = files.iter().map(len).collect::<Result<Vec<_>>>()?.into_iter().sum();
        Ok(Arc::new(Self { total_bytes, bytes: 0.into(), lines: 0.into() }))
    }

    pub fn show(self: &Arc<Self>) -> Display {
        let (this, (stop, is_stopped)) = (self.clone(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            let is_terminal = io::stderr().is_terminal();
            let (period, start, end) =
                if is_terminal { (TERMINAL_PERIOD, "\r\x1b[K", "") } else { (LOG_PERIOD, "", "\n") };
            while is_stopped.recv_timeout(period) == Err(mpsc::RecvTimeoutError::Timeout) {
                let _ = write!(io::stderr(), "{start}{}{end}", this.describe());
            }
            let _ = write!(io::stderr(), "{start}");
        });
        Display(Some((stop, thread)))
    }

    fn describe(&self) -> String {
        let (lines, bytes) = (numbers::count_of(self.lines.load(Relaxed), "line"), self.bytes.load(Relaxed));
        let share = self.total_bytes.map(|total| format!(" ({})", numbers::share(bytes.min(total), total)));
        format!("read {lines}, {}{}", numbers::bytes(bytes), share.unwrap_or_default())
    }
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|len| _ = self.1.bytes.fetch_add(*len as u64, Relaxed))
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
