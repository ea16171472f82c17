//! What the text around a token says: whether it is the caller's name for itself, or only a mention of another.
//!
//! Each test looks at a few bytes only, so a header that is full of tokens still takes linear time.

use std::ops::Range;

/// Leaving out `/`, `.`, `@`, `=`, `+` and `-` is what rejects a token in a URL, a host name or a mail address.
const BEFORE_A_WORD: &[u8] = b" \t()[];,\"'";
const AFTER_A_WORD: &[u8] = b" \t()[];,\"'/:";

const BEFORE_A_COMPARISON: [&str; 7] =
    ["like ", "like: ", "not ", "following ", "similar to ", "based on ", "compatible with "];
const AFTER_A_COMPARISON: [&str; 2] = [" like", " compatible"];

/// Whether the token stands on its own. One that ends in punctuation, such as `Yeti/`, brings its own boundary.
pub(super) fn is_whole_word(user_agent: &[u8], token: Range<usize>) -> bool {
    let starts = user_agent[..token.start].last().is_none_or(|byte| BEFORE_A_WORD.contains(byte));
    let ends = match &user_agent[token.end..] {
        [] | [b'.'] | [b'.', b' ' | b')', ..] => true,
        [next, ..] => AFTER_A_WORD.contains(next) || !user_agent[token.end - 1].is_ascii_alphanumeric(),
    };
    starts && ends
}

/// Whether the caller only likens itself to the token's owner, as in `like Googlebot` or `(Googlebot compatible)`.
pub(super) fn is_comparison(user_agent: &[u8], token: Range<usize>) -> bool {
    BEFORE_A_COMPARISON.iter().any(|phrase| ends_with_words(&user_agent[..token.start], phrase))
        || AFTER_A_COMPARISON.iter().any(|phrase| is_rest_of_clause(&user_agent[token.end..], phrase))
}

fn ends_with_words(text: &[u8], phrase: &str) -> bool {
    let Some(start) = text.len().checked_sub(phrase.len()) else { return false };
    text[start..].eq_ignore_ascii_case(phrase.as_bytes())
        && !text[..start].last().is_some_and(u8::is_ascii_alphanumeric)
}

/// The clause must end there, because `Feedly like FeedFetcher-Google` is Feedly's own claim.
fn is_rest_of_clause(text: &[u8], phrase: &str) -> bool {
    text.split_at_checked(phrase.len()).is_some_and(|(words, rest)| {
        words.eq_ignore_ascii_case(phrase.as_bytes()) && matches!(rest, [] | [b')' | b';' | b',', ..])
    })
}
