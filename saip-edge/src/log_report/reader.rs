//! The thread that reads the files.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use saip_logs::{Lines, Record};
use saip_traffic::numbers::count_of;
use saip_verify::internal::Crawlers;
use tokio::sync::mpsc;

use super::batch::Batch;
use super::progress::{Counted, Progress};
use crate::output::printable;

const SHOWN_LINE_LEN: usize = 200;

/// What was wrong with the input.
#[derive(Default)]
pub struct Reading {
    unreadable: u64,
    /// Its place, its cause and its start.
    pub first_unreadable: Option<String>,
    without_user_agent: u64,
    /// The files that have ended in an error.
    broken: Vec<String>,
}

struct Reader {
    crawlers: Arc<Crawlers>,
    is_at_start_of_file: bool,
    batch: Batch,
    batches: mpsc::Sender<Batch>,
    reading: Reading,
}

pub fn start(
    files: Vec<PathBuf>,
    crawlers: Arc<Crawlers>,
    progress: Arc<Progress>,
    keeps_texts: bool,
) -> (mpsc::Receiver<Batch>, JoinHandle<Result<Reading>>) {
    let (batches, received) = mpsc::channel(1);
    let mut reader = Reader {
        crawlers,
        is_at_start_of_file: true,
        batch: Batch::new(keeps_texts),
        batches,
        reading: Reading::default(),
    };
    let read_all = move || {
        for path in &files {
            let name = if path.as_os_str() == "-" { "standard input".into() } else { path.display().to_string() };
            reader.read(path, &printable(&name), &progress).with_context(|| format!("cannot read {name}"))?;
        }
        reader.hand_over().map(|()| reader.reading)
    };
    (received, std::thread::spawn(read_all))
}

impl Reader {
    fn read(&mut self, path: &Path, name: &str, progress: &Progress) -> Result<()> {
        let file: Box<dyn Read> =
            if path.as_os_str() == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut lines = Lines::new(Counted(file, progress))?;
        self.is_at_start_of_file = true;
        loop {
            let (number, line) = match lines.next_line() {
                Ok(Some(line)) => line,
                Ok(None) => return Ok(()),
                // A log that is still being compressed ends like this, and its lines so far are good.
                Err(error) => {
                    self.reading.broken.push(format!("{name} was read only in part: {error}."));
                    return Ok(());
                }
            };
            // Only this thread writes the count.
            progress.lines.store(progress.lines.load(Relaxed) + 1, Relaxed);
            match Record::parse(line) {
                Ok(record) => self.add(&record)?,
                Err(cause) => {
                    self.reading.unreadable += 1;
                    self.reading.first_unreadable.get_or_insert_with(|| {
                        let start = printable(&String::from_utf8_lossy(&line[..line.len().min(SHOWN_LINE_LEN)]));
                        format!("line {number} of {name} ({cause}): {start}")
                    });
                }
            }
        }
    }

    fn add(&mut self, record: &Record<'_>) -> Result<()> {
        self.reading.without_user_agent += u64::from(record.user_agent.is_none());
        let crawler = record.user_agent.as_ref().and_then(|sent| self.crawlers.in_user_agent(sent));
        self.batch.add(record, crawler, std::mem::take(&mut self.is_at_start_of_file));
        if self.batch.is_full() { self.hand_over() } else { Ok(()) }
    }

    fn hand_over(&mut self) -> Result<()> {
        self.batches.blocking_send(self.batch.take()).ok().context("the counting has stopped")
    }
}

impl Reading {
    pub fn notes(&self) -> Vec<String> {
        let lines = |number| count_of(number, "line");
        let unreadable = self
            .first_unreadable
            .iter()
            .map(|first| format!("{} could not be read. The first is {first}", lines(self.unreadable)));
        let nameless = (self.without_user_agent > 0).then(|| {
            format!(
                "{} had no User-Agent field to name a bot by; log in the combined format.",
                lines(self.without_user_agent)
            )
        });
        unreadable.chain(self.broken.iter().cloned()).chain(nameless).collect()
    }
}
