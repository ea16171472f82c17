//! Finds the crawler that a `User-Agent` names, without allocating, and at a cost that does not grow with the
//! number of tokens.

use std::cmp::Reverse;

use aho_corasick::automaton::{Automaton, StateID};
use aho_corasick::dfa::DFA;
use aho_corasick::{Anchored, MatchKind};

use super::Entry;
use super::context::{is_comparison, is_whole_word};
use super::prefilter::Prefilter;

#[derive(Clone, Debug)]
pub struct Matcher {
    automaton: DFA,
    start: StateID,
    /// What each of the automaton's patterns stands for. `crawler` is what [`Matcher::find`] returns.
    tokens: Vec<Token>,
    prefilter: Option<Prefilter>,
}

#[derive(Clone, Copy, Debug)]
enum Token {
    Own { crawler: usize },
    BuiltIn { crawler: usize, leading: bool, borrowed: bool },
}

/// Of two tokens that both count, the lesser wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Own { crawler: usize },
    BuiltIn { borrowed: bool, start: usize, length: Reverse<usize>, crawler: usize },
}

impl Matcher {
    /// `own` are the operator's own `[[crawler]]` tokens: plain substrings, in any ASCII case, with no word boundaries
    /// and no exceptions. Any of them beats every built-in entry, and the earliest in `own` wins. An empty one matches
    /// nothing. Among built-in entries, the first that the `User-Agent` claims wins, and at one place the longest,
    /// but a [`borrowed`](Entry::borrowed) one loses to any other.
    ///
    /// # Panics
    ///
    /// If the tokens come to many megabytes, which is more than the automaton can number.
    pub fn new(own: &[&str], built_in: &[&Entry]) -> Self {
        let own_tokens = own.iter().enumerate().map(|(crawler, &text)| (text, Token::Own { crawler }));
        let built_in_tokens = built_in.iter().zip(own.len()..).flat_map(|(entry, crawler)| {
            let token = Token::BuiltIn { crawler, leading: entry.leading, borrowed: entry.borrowed };
            entry.tokens.iter().map(move |text| (text.as_str(), token))
        });
        let (patterns, tokens): (Vec<_>, Vec<_>) =
            own_tokens.chain(built_in_tokens).filter(|(text, _)| !text.is_empty()).unzip();

        // Only the standard kind reports overlapping tokens, and the first one seen may turn out not to count.
        let automaton = DFA::builder()
            .match_kind(MatchKind::Standard)
            .ascii_case_insensitive(true)
            .prefilter(false)
            .build(&patterns)
            .expect("the tokens fit in an automaton");
        let start = automaton.start_state(Anchored::No).expect("the automaton is unanchored");
        Self { automaton, start, tokens, prefilter: Prefilter::new(&patterns) }
    }

    /// Returns an index into `own`, or `own.len()` plus an index into `built_in`.
    pub fn find(&self, user_agent: &[u8]) -> Option<usize> {
        let may_hold_one = self.prefilter.as_ref().is_none_or(|prefilter| prefilter.may_hold_a_token(user_agent));
        if may_hold_one { self.choose(user_agent) } else { None }
    }

    fn choose(&self, user_agent: &[u8]) -> Option<usize> {
        let (mut end, mut state) = (0, self.start);
        let mut best: Option<Rank> = None;
        // A comparison lasts to the end of its comment, since it may be a list: "(like Googlebot and bingbot)".
        let mut comparing = false;
        loop {
            let count = if self.automaton.is_match(state) { self.automaton.match_len(state) } else { 0 };
            for pattern in (0..count).map(|index| self.automaton.match_pattern(state, index)) {
                let length = self.automaton.pattern_len(pattern);
                let start = end - length;
                let rank = match self.tokens[pattern.as_usize()] {
                    Token::Own { crawler } => Rank::Own { crawler },
                    Token::BuiltIn { .. } if !is_whole_word(user_agent, start..end) => continue,
                    Token::BuiltIn { crawler, leading, borrowed } => {
                        comparing = comparing || is_comparison(user_agent, start..end);
                        if comparing || (leading && start > 0) {
                            continue;
                        }
                        Rank::BuiltIn { borrowed, start, length: Reverse(length), crawler }
                    }
                };
                best = Some(best.map_or(rank, |best| best.min(rank)));
            }
            let Some(&byte) = user_agent.get(end) else { break };
            comparing &= byte != b')';
            state = self.automaton.next_state(Anchored::No, state, byte);
            end += 1;
        }
        best.map(|(Rank::Own { crawler } | Rank::BuiltIn { crawler, .. })| crawler)
    }
}
