//! Prints text that comes from others.

use std::io::Write;

/// Prints a line that may hold text from others.
pub fn say(line: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", printable(line.to_string().as_bytes()))?)
}

/// A server's bytes as text that cannot steer a terminal.
pub fn printable(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes)
        .replace("\r\n", "\n")
        .replace(|c: char| c.is_control() && c != '\n' && c != '\t', "\u{fffd}")
}
