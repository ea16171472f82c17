//! Whether a token in a `User-Agent` is the caller's name for itself, or only a mention of another.

use std::ops::Range;

pub(super) fn is_claim(user_agent: &[u8], token: Range<usize>) -> bool {
    let joins = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    !user_agent[..token.start].last().is_some_and(joins) && !user_agent.get(token.end).is_some_and(joins)
}
