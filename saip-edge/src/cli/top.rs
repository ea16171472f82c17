//! `saip-edge top`.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};

use super::DaemonAddress;
use crate::admin::protocol::{Command, Reply};
use crate::admin::{self, Status};
use crate::output::{printable, say};
use crate::report::CallerStatus;

const PERIOD: Duration = Duration::from_secs(1);
const NAME_WIDTH: usize = 44;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print one second's table, and stop. That is also what happens without a terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    daemon: DaemonAddress,
}

struct Sample {
    at: Instant,
    status: Box<Status>,
    callers: Vec<CallerStatus>,
}

/// Puts the terminal back as it was when dropped.
struct Screen;

pub fn run(Arguments { once, daemon }: Arguments) -> Result<()> {
    let socket = daemon.socket()?;
    let mut before = sample(&socket)?;
    if once || !stdout().is_terminal() {
        std::thread::sleep(PERIOD);
        return table(&before, &sample(&socket)?).iter().try_for_each(say);
    }
    let screen = Screen::open()?;
    screen.draw(&["counting; q quits".into()])?;
    while !wants_to_quit(before.at + PERIOD)? {
        let now = sample(&socket)?;
        screen.draw(&table(&before, &now))?;
        before = now;
    }
    Ok(())
}

fn sample(socket: &Path) -> Result<Sample> {
    let Reply::Callers(status, callers) = admin::ask(socket, &Command::Callers)? else {
        bail!("the daemon answered another question")
    };
    Ok(Sample { at: Instant::now(), status, callers })
}

/// The busiest caller comes first.
fn table(before: &Sample, now: &Sample) -> Vec<String> {
    let seconds = (now.at - before.at).as_secs_f64();
    let rate = |before: u64, now: u64| now.saturating_sub(before) as f64 / seconds;
    let rates = |before: Option<&BTreeMap<String, u64>>, now: &BTreeMap<String, u64>| {
        let each = now.iter().map(|(result, count)| {
            (result, rate(before.and_then(|before| before.get(result).copied()).unwrap_or(0), *count))
        });
        let each: Vec<_> = each.filter(|(_, rate)| *rate > 0.0).collect();
        (
            each.iter().fold(0.0, |sum, (_, rate)| sum + rate),
            each.iter().map(|(result, rate)| format!("{result} {rate:.0}")).collect::<Vec<_>>().join(", "),
        )
    };
    let earlier: BTreeMap<_, _> =
        before.callers.iter().map(|caller| ((&caller.name, caller.is_verified), &caller.requests)).collect();
    let mut rows: Vec<_> = now
        .callers
        .iter()
        .map(|it| (rates(earlier.get(&(&it.name, it.is_verified)).copied(), &it.requests), it))
        .collect();
    rows.sort_by(|((a, _), _), ((b, _), _)| b.total_cmp(a));

    let (total, by_result) = rates(Some(&before.status.requests), &now.status.requests);
    let kernel = match before.status.kernel.as_ref().zip(now.status.kernel.as_ref()) {
        None => "off".into(),
        Some((before, now)) => {
            let hooks = [("XDP", &before.xdp, &now.xdp), ("socket filter", &before.socket_filter, &now.socket_filter)];
            let dropped = hooks.map(|(hook, before, now)| {
                let packets =
                    rate(before.blocked_packets + before.shut_out_packets, now.blocked_packets + now.shut_out_packets);
                format!(
                    "{hook} {:.0} requests and {packets:.0} packets",
                    rate(before.dropped_requests, now.dropped_requests)
                )
            });
            format!("drops each second: {}", dropped.join("; "))
        }
    };
    let mode = if now.status.mode.is_enforced() { "" } else { ", only observing" };
    let head = [
        format!("{total:.0} requests a second on {} connections{mode}: {by_result}", now.status.connections),
        format!("kernel: {kernel}"),
        String::new(),
        format!("{:NAME_WIDTH$} {:8} {:>7}  RESULTS/S", "CALLER", "PROOF", "REQ/S"),
    ];
    let row = |((total, by_result), caller): ((f64, String), &CallerStatus)| {
        let proof = if caller.is_verified {
            "verified"
        } else if caller.name.starts_with('(') {
            ""
        } else {
            "claimed"
        };
        format!("{:NAME_WIDTH$} {proof:8} {total:7.0}  {by_result}", printable(&caller.name))
    };
    head.into_iter().chain(rows.into_iter().map(row)).collect()
}

fn wants_to_quit(until: Instant) -> Result<bool> {
    while event::poll(until.saturating_duration_since(Instant::now()))? {
        if let Event::Key(key) = event::read()?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

impl Screen {
    fn open() -> Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(stdout(), EnterAlternateScreen, cursor::Hide).map(|()| Self).map_err(Into::into)
    }

    fn draw(&self, lines: &[String]) -> Result<()> {
        let ((width, height), mut out) =
            (terminal::size().ok().filter(|(width, _)| *width > 0).unwrap_or((80, 24)), stdout().lock());
        for row in 0..height {
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::UntilNewLine))?;
            write!(out, "{:.1$}", lines.get(usize::from(row)).map_or("", String::as_str), usize::from(width))?;
        }
        Ok(out.flush()?)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(stdout(), cursor::Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
