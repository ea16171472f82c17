//! Mends the lines of a PEM file.

/// What stands at both ends of a `BEGIN` or `END` line.
const DASHES: &str = "-----";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it has {begun} BEGIN lines and {ended} END lines; copy it again in full")]
pub struct PemError {
    begun: usize,
    ended: usize,
}

/// Gives each `BEGIN` and `END` a line of its own. Joining files or pasting them can lose the line endings, and a
/// parser would then pass over a certificate in silence.
pub fn pem_text(text: &str) -> Result<String, PemError> {
    let mut tidy = String::new();
    for piece in text.split(DASHES).map(|piece| piece.trim_start_matches('-')) {
        let mut words = piece.split_whitespace().peekable();
        if piece.starts_with(['B', 'E']) && matches!(words.peek(), Some(&"BEGIN" | &"END")) {
            tidy.extend([DASHES, &words.collect::<Vec<_>>().join(" "), DASHES, "\n"]);
        } else {
            // A value that is copied out of JSON has `\n` for each line ending.
            tidy.extend(words.flat_map(|word| word.split("\\n")).flat_map(|word| [word, "\n"]));
        }
    }
    match ["BEGIN ", "END "].map(|word| tidy.matches(&format!("{DASHES}{word}")).count()) {
        [begun, ended] if begun == ended => Ok(tidy),
        [begun, ended] => Err(PemError { begun, ended }),
    }
}

/// What each section of a text from [`pem_text`] holds, such as `CERTIFICATE`.
pub fn pem_labels(tidy: &str) -> impl Iterator<Item = &str> {
    tidy.lines().filter_map(|line| line.strip_prefix(DASHES)?.strip_prefix("BEGIN ")?.strip_suffix(DASHES))
}
