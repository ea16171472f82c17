//! Keeps a visitor's text as text.

use std::fmt::{self, Write};

/// Text that is safe in an element or a quoted attribute. Whatever is invisible, reorders its neighbours or is not
/// UTF-8 is shown as an escape.
pub struct Escaped<T>(pub T);

impl<T: AsRef<[u8]>> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.as_ref().utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '&' => f.write_str("&amp;"),
                    '<' => f.write_str("&lt;"),
                    '>' => f.write_str("&gt;"),
                    '"' => f.write_str("&quot;"),
                    '\'' => f.write_str("&#39;"),
                    _ if character.is_ascii_control() => write!(f, "\\x{:02x}", u32::from(character)),
                    _ if character.is_ascii() => f.write_char(character),
                    // The standard library knows which characters are format controls, odd spaces or combining marks.
                    _ => write!(f, "{}", character.escape_debug()),
                }?;
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_becomes_text() {
        assert_eq!(Escaped("<a b='c'>\"&é").to_string(), "&lt;a b=&#39;c&#39;&gt;&quot;&amp;é");
    }

    #[test]
    fn what_cannot_be_seen_is_shown_as_an_escape() {
        assert_eq!(Escaped(b"a\n\0\x1b\x7f\xff").to_string(), r"a\x0a\x00\x1b\x7f\xff");
        for hidden in ['\u{85}', '\u{61c}', '\u{200b}', '\u{200f}', '\u{2028}', '\u{202e}', '\u{2066}', '\u{feff}'] {
            assert_eq!(Escaped(hidden.to_string()).to_string(), hidden.escape_unicode().to_string());
        }
    }
}
