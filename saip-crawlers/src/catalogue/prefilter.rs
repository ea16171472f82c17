//! Tells quickly that a `User-Agent` holds no token, as a browser's does not.
//!
//! Each step of the automaton waits for the one before it, in a table that has left the processor's nearest cache since
//! the last request. This looks at four bytes from every even place instead, and those looks do not wait for each other.

/// Pieces of these make poor marks of a token, since they would send browsers on to the automaton.
const BROWSER_WORDS: &str = "mozilla/5.0 (windows nt 10.0; win64; x64) applewebkit/537.36 (khtml, like gecko) chrome/ \
    mobile safari/ edg/ opr/ (macintosh; intel mac os x) version/ (iphone; cpu iphone os like mac os x) (ipad; crios/ \
    fxios/ (x11; linux x86_64; ubuntu; cros (linux; android 10; k; pixel samsung sm- build/ wv) samsungbrowser/ \
    yabrowser/ gecko/20100101 firefox/ instagram";
const HASH_BITS: u32 = 16;

#[derive(Clone, Debug)]
pub(super) struct Prefilter {
    /// Wherever a token stands, one of these begins at an even place. They are sorted.
    marks: Vec<u32>,
    /// A bit for the hash of each.
    hashes: Box<[u64; 1 << (HASH_BITS - 6)]>,
}

impl Prefilter {
    /// There is none if a token has fewer than four bytes.
    pub fn new(tokens: &[&str]) -> Option<Self> {
        let mut common = Vec::from_iter(BROWSER_WORDS.as_bytes().array_windows().map(folded));
        common.sort_unstable();
        let mut marks = Vec::new();
        for token in tokens.iter().map(|token| token.as_bytes()) {
            let &[first, second, third, _] = token.first_chunk()?;
            for offset in [0, 1] {
                let pieces = token[offset..].array_windows().step_by(2).map(folded);
                match pieces.min_by_key(|piece| common.binary_search(piece).is_ok()) {
                    Some(piece) => marks.push(piece),
                    // A token of four bytes at an odd place has some byte before it.
                    None => marks.extend((0..=u8::MAX).map(|before| folded(&[before, first, second, third]))),
                }
            }
        }
        marks.sort_unstable();
        marks.dedup();
        let mut hashes = Box::new([0; _]);
        marks.iter().map(|mark| hash(*mark)).for_each(|hash| hashes[hash / 64] |= 1 << (hash % 64));
        Some(Self { marks, hashes })
    }

    pub fn may_hold_a_token(&self, user_agent: &[u8]) -> bool {
        let is_mark = |piece: u32| {
            let hash = hash(piece);
            self.hashes[hash / 64] >> (hash % 64) & 1 == 1 && self.marks.binary_search(&piece).is_ok()
        };
        user_agent.array_windows().step_by(2).map(folded).any(is_mark)
    }
}

/// The same for both cases of a letter. It also joins some other bytes, which only lets more through.
fn folded(piece: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*piece) | 0x2020_2020
}

fn hash(piece: u32) -> usize {
    (piece.wrapping_mul(0x9e37_79b1) >> (u32::BITS - HASH_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalogue::entries;

    fn built_in() -> (Vec<&'static str>, Prefilter) {
        let tokens = Vec::from_iter(entries().iter().flat_map(|entry| &entry.tokens).map(String::as_str));
        let prefilter = Prefilter::new(&tokens).expect("no built-in token has fewer than four bytes");
        (tokens, prefilter)
    }

    #[test]
    fn every_token_gets_through_at_an_even_and_an_odd_place() {
        let (tokens, prefilter) = built_in();
        for (token, before) in tokens.iter().flat_map(|token| ["", "(", "é", "é "].map(|before| (token, before))) {
            assert!(prefilter.may_hold_a_token(format!("{before}{}", token.to_uppercase()).as_bytes()), "{token}");
        }
    }

    #[test]
    fn the_commonest_browsers_do_not_reach_the_automaton() {
        let (_, prefilter) = built_in();
        for browser in [
            "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36 Edg/140.0.0.0",
            "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36",
            "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.6 Safari/605.1.15",
            "Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.6 Mobile/15E148 Safari/604.1",
            "Mozilla/5.0 (X11; Ubuntu; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
        ] {
            assert_eq!(
                [0, 1].map(|start| prefilter.may_hold_a_token(&browser.as_bytes()[start..])),
                [false; 2],
                "{browser}"
            );
        }
    }
}
