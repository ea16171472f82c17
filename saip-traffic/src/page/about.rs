//! What the page says besides the counts.

pub const ROBOTS_OFF: &str = "[robots] mode is off";

#[derive(Clone, Copy, Debug)]
pub struct About<'a> {
    pub title: &'a str,
    /// Warnings, which are shown near the top.
    pub notes: &'a [String],
    /// Words to append to each command, such as `--config` and a path. The page quotes them.
    pub command_suffix: &'a [String],
    /// "unconfirmed", or "unchecked" for a log.
    pub unconfirmed_label: &'a str,
    /// If not, the page says that `[robots] mode` is off, where it would otherwise say 0.
    pub counts_robots: bool,
    /// If not, the page leaves out kernel drops.
    pub has_kernel: bool,
    /// Who is being limited just now: the address or network, what is done to it, and why.
    pub limited: &'a [[String; 3]],
}
