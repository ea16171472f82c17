//! Decodes files that people write, however their editor saved them.

/// Why a file is not text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8")]
#[non_exhaustive]
pub struct TextError {
    /// The first line that cannot be decoded, from 1.
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        // Without a mark, UTF-16 shows in the zero half of a first character from ASCII.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| error_after(&bytes[..error.valid_up_to()]))?.into(),
    };
    let text = zeroize::Zeroizing::new(text);
    let mut lines = String::with_capacity(text.len());
    let mut characters = text.trim_start_matches('\u{feff}').chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' => lines.push('\n'),
            other => lines.push(other),
        }
    }
    Ok(lines)
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(bytes.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) if character != '\0' => text.push(character),
            _ => return Err(error_after(text.as_bytes())),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(error_after(text.as_bytes())) }
}

fn error_after(valid: &[u8]) -> TextError {
    TextError { line: valid.split(|byte| *byte == b'\n').count() }
}
