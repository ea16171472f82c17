//! `saip-edge top`.

mod table;

use std::io::{IsTerminal, Write, stdout};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use table::{Sample, table};

use super::DaemonAddress;
use crate::admin;
use crate::admin::protocol::{Command, Reply};
use crate::output::say;

const PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// Print one second's table, and stop. That is also what happens without a terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    daemon: DaemonAddress,
}

/// Puts the terminal back as it was when dropped.
struct Screen;

pub fn run(Arguments { once, daemon }: Arguments) -> Result<()> {
    let socket = daemon.socket()?;
    let mut before = sample(&socket)?;
    if once || !stdout().is_terminal() {
        std::thread::sleep(PERIOD);
        return table(&before, &sample(&socket)?, usize::MAX).iter().try_for_each(say);
    }
    let screen = Screen::open()?;
    screen.draw(&["counting; q quits".into()])?;
    while !wants_to_quit(before.at + PERIOD)? {
        let now = sample(&socket)?;
        screen.draw(&table(&before, &now, Screen::size().1.into()))?;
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

    fn size() -> (u16, u16) {
        terminal::size().ok().filter(|(width, _)| *width > 0).unwrap_or((80, 24))
    }

    fn draw(&self, lines: &[String]) -> Result<()> {
        let ((width, height), mut out) = (Self::size(), stdout().lock());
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
