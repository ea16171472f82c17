//! Reads the access logs that a site already has, and says which bots are in them.
//!
//! Batches of lines pass through three stages that run side by side: reading and naming, checking the crawlers' claims,
//! and counting.

mod batch;
mod checks;
mod counting;
mod progress;
mod reader;
mod summary;
mod table;
mod trial;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use checks::Checks;
use futures_util::{StreamExt, stream};
use progress::Progress;
use saip_limits::clock::Now;
use saip_policy::RobotsMode;
use saip_traffic::About;
use trial::Trial;

use crate::config::Config;
use crate::explain::Offline;

/// A batch waits for its slowest lookup, so this many are checked at once. Each takes up to about 4 MiB.
const BATCHES_AHEAD: usize = 12;

pub struct Options<'a> {
    /// `-` is standard input.
    pub files: Vec<PathBuf>,
    pub config: Config,
    pub tries_rules: bool,
    pub makes_checks: bool,
    pub html: Option<&'a Path>,
}

/// Gives the lines to print. It needs a local runtime.
pub async fn run(Options { files, config, tries_rules, makes_checks, html }: Options<'_>) -> Result<Vec<String>> {
    // Both mistakes are found before a long read.
    let progress = Progress::of(&files)?;
    html.into_iter().try_for_each(|page| check_page_path(page, &files))?;

    let (crawlers, command_suffix) = (config.crawlers.clone(), config.daemon_options());
    let ignores_robots = tries_rules && config.robots.mode != RobotsMode::Off;
    let offline = Offline::new(config, Now::read())?;
    let node = offline.pipeline.node();
    let checks = Checks::new(makes_checks.then_some(&node.verification));

    let _display = progress.show();
    let (mut read, reader) = reader::start(files, crawlers, progress, tries_rules || html.is_some());
    let (to_count, counter) = counting::start(tries_rules.then(|| Trial::new(node.clone())), html.is_some());
    let batches = stream::poll_fn(|context| read.poll_recv(context));
    let mut checked = batches.map(|batch| checks.check_all(batch)).buffered(BATCHES_AHEAD);
    while let Some(batch) = checked.next().await
        && to_count.send(batch).await.is_ok()
    {}
    drop(to_count);
    let (summary, history) = counter.join().map_err(|_| anyhow!("the counting has failed"))?;
    let reading = reader.join().map_err(|_| anyhow!("the reader has failed"))??;
    if let (0, Some(first)) = (summary.all.requests, &reading.first_unreadable) {
        bail!("no line can be read; the first is {first}");
    }

    let mut notes = [reading.notes(), checks.notes(), summary.notes(tries_rules)].concat();
    notes.extend(ignores_robots.then(|| "A log has no robots.txt, so [robots] is not tried.".into()));
    if let Some((history, page)) = history.zip(html) {
        let about = About {
            title: "saip-edge report",
            notes: &notes,
            command_suffix: &command_suffix,
            unconfirmed_label: "unchecked",
            counts_robots: false,
            has_kernel: false,
            limited: &[],
        };
        std::fs::write(page, history.page(&about)).with_context(|| format!("cannot write {}", page.display()))?;
    }
    let blank = (!notes.is_empty()).then(String::new);
    Ok(table::lines(&summary, tries_rules).into_iter().chain(blank).chain(notes).collect())
}

/// `report --html *.log` names a log where the page should go, and that must not be lost.
fn check_page_path(page: &Path, files: &[PathBuf]) -> Result<()> {
    let is_page = |bytes: &[u8]| bytes.is_empty() || bytes.trim_ascii_start().starts_with(b"<");
    let mut start = Vec::new();
    if page.is_file() {
        std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(page)?, 64), &mut start)?;
    }
    if !is_page(&start) || files.iter().any(|file| file == page) {
        bail!("{} holds something other than a page; give --html the name of a new file", page.display());
    }
    match page.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        Some(folder) => bail!("cannot write {}, since there is no folder {}", page.display(), folder.display()),
        None => Ok(()),
    }
}
