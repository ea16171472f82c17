//! Reads the access logs that a site already has, and says which bots are in them.
//!
//! One thread reads lines into batches and names their crawlers. The other checks each batch's claims, and counts it.

mod batch;
mod checks;
mod progress;
mod reader;
mod summary;
mod table;
mod trial;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use checks::Checks;
use progress::Progress;
use saip_limits::clock::Now;
use saip_policy::RobotsMode;
use saip_traffic::{About, LogHistory, Verdict, Visit};
use summary::Summary;
use trial::Trial;

use crate::config::Config;
use crate::explain::Offline;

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
    let mut checks = Checks::new(makes_checks.then_some(&node.verification));
    let (mut trial, mut history) = (tries_rules.then(|| Trial::new(node)), html.map(|_| LogHistory::default()));
    let mut summary = Summary::default();

    let _display = progress.show();
    let (mut batches, reader) = reader::start(files, crawlers, progress, tries_rules || html.is_some());
    while let Some(batch) = batches.recv().await {
        let confirmations = checks.of(&batch.claims).await;
        for line in batch.lines(&confirmations) {
            let refusal = trial.as_mut().and_then(|trial| trial.refusal(&line));
            summary.count(&line, refusal.as_ref());
            if let Some(history) = &mut history {
                let verdict = match line.entry.verdict {
                    Verdict::Served if refusal.is_some() => Verdict::WouldRefuse,
                    logged => logged,
                };
                let (client, bytes, user_agent) = (line.entry.client, line.entry.bytes, line.user_agent);
                let visit = Visit { visitor: line.visitor, client, user_agent, verdict, bytes, breaks_robots: false };
                history.record(line.entry.unix_ms / 1000, &visit);
            }
        }
        trial.iter().for_each(Trial::sweep);
    }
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
