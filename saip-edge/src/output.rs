//! Standard output and the log.

use std::io::{self, Write};
use std::sync::OnceLock;

use parking_lot::Mutex;
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::EitherWriter;
use tracing_subscriber::prelude::*;

/// How many lines may wait for a slow reader of the log. More are lost, so that no request waits.
const LOG_QUEUE: usize = 4096;

static QUEUE: OnceLock<NonBlocking> = OnceLock::new();
static FLUSH: Mutex<Option<WorkerGuard>> = Mutex::new(None);

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum LogFormat {
    /// A line with name=value fields
    #[default]
    Text,
    /// A JSON object on each line
    Json,
}

/// Whoever read standard output has gone.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct OutputClosed;

/// Prints a line. Unlike `println!`, it does not panic when it cannot.
pub fn say(line: impl std::fmt::Display) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{line}")
        .map_err(|error| if error.kind() == io::ErrorKind::BrokenPipe { OutputClosed.into() } else { error.into() })
}

/// Logs to standard error. Dropping the result writes the lines that are waiting.
pub fn start_log(level: LevelFilter, format: LogFormat) -> impl Drop {
    struct Flush;
    impl Drop for Flush {
        fn drop(&mut self) {
            FLUSH.lock().take();
        }
    }

    // Libraries log what strangers send, at no bounded rate, so they are heard only at the lowest level.
    let libraries = if level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let targets = Targets::new().with_default(libraries).with_target("saip", level);
    let writer = || QUEUE.get().cloned().map_or_else(|| EitherWriter::A(io::stderr()), EitherWriter::B);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).with_ansi(false);
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(targets).init();
    Flush
}

/// From now on a thread of its own writes the log. It must not start before privileges are given up.
pub fn log_in_background() {
    let builder = NonBlockingBuilder::default().buffered_lines_limit(LOG_QUEUE).thread_name("log");
    let (writer, guard) = builder.finish(io::stderr());
    if QUEUE.set(writer).is_ok() {
        *FLUSH.lock() = Some(guard);
    }
}

/// Text from others, in a form that cannot steer a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if matches!(c, ' '..='~') { c.into() } else { c.escape_default().to_string() }).collect()
}

/// An error with its sources. Some crates' errors repeat those, which this does not.
pub fn causes(error: &anyhow::Error) -> String {
    let mut causes = Vec::from_iter(error.chain().map(ToString::to_string));
    causes.dedup_by(|source, error| error.contains(source.as_str()));
    causes.join(": ")
}
