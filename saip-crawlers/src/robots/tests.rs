use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// The number of the line that decides.
fn decider(file: &str, token: &str, target: &str) -> Option<usize> {
    let robots = Robots::parse(file.as_bytes());
    Some(robots.group(&[token.into()], true)?.decide(target.as_bytes())?.number)
}

fn covers(pattern: &str, target: &str) -> bool {
    decider(&format!("User-agent: *\nDisallow: {pattern}"), "a", target).is_some()
}

fn delay_ms(file: &str, token: &str) -> Option<u128> {
    Some(Robots::parse(file.as_bytes()).group(&[token.into()], true)?.crawl_delay()?.as_millis())
}

#[test]
fn the_first_token_with_a_group_wins_and_the_star_comes_last() {
    let robots = Robots::parse(b"User-agent: *\nAllow: /\nUser-agent: a\nAllow: /\nUser-agent: a-news\nAllow: /");
    let number = |tokens: &[&str], obeys_star| {
        let tokens: Vec<_> = tokens.iter().map(|token| token.to_string()).collect();
        robots.group(&tokens, obeys_star).map(|group| group.decide(b"/").unwrap().number)
    };
    assert_eq!(number(&["A-News", "a"], true), Some(6));
    assert_eq!(number(&["a-video", "a"], false), Some(4));
    assert_eq!(number(&["a-video", ""], true), Some(2));
    assert_eq!(number(&["a-video"], false), None);
}

#[test]
fn real_tokens_find_their_groups() {
    for (written, token) in [
        ("mj12BOT", "MJ12bot"),
        ("archive.org_bot", "archive.org_bot"),
        ("GPTBot/1.2", "GPTBot"),
        ("GPTBot (OpenAI)", "GPTBot"),
        ("GPTBot*", "GPTBot"),
        ("Sogou web spider/4.0", "Sogou web spider"),
        ("iaskspider/2.0", "iaskspider/2.0"),
    ] {
        assert_eq!(decider(&format!("User-agent: {written}\nDisallow: /"), token, "/"), Some(2), "{written}");
    }
    for (written, token) in [("AI2Bot", "AI"), ("AI", "AI2Bot"), ("*bot", "bot"), ("Sogou inst", "Sogou web")] {
        assert_eq!(decider(&format!("User-agent: {written}\nDisallow: /"), token, "/"), None, "{written}");
    }
}

#[test]
fn groups_of_one_name_merge_and_rules_outside_groups_are_ignored() {
    let file = "Disallow: /\nUser-agent: a\nDisallow: /1\nUser-agent: b\nDisallow: /2\nUser-agent: A\nDisallow: /3";
    assert_eq!(["/1", "/2", "/3"].map(|target| decider(file, "a", target)), [Some(3), None, Some(7)]);
}

#[test]
fn a_group_without_rules_still_exempts_from_the_star() {
    let file = "User-agent: a\nDisallow:\nUser-agent: *\nDisallow: /\nUser-agent: b";
    assert_eq!(["a", "b", "c"].map(|token| decider(file, token, "/")), [None, None, Some(4)]);
}

#[test]
fn the_longest_match_decides_and_allow_wins_a_tie() {
    let file = "User-agent: *\nDisallow: /shop/cart\nAllow: /shop\nDisallow: /sh*p\nDisallow: /";
    assert_eq!(["/shop/cart/1", "/shop/1", "/ship", ""].map(|to| decider(file, "a", to)), [2, 3, 4, 5].map(Some));
}

#[test]
fn robots_txt_itself_is_never_covered() {
    assert!(!covers("/", "/robots.txt") && !covers("/", "/robots.txt?v=1"));
    assert!(covers("/", "/robots.txt.old"));
}

#[test]
fn spellings_of_one_target_are_alike() {
    for (pattern, target) in [
        ("/café", "/caf%c3%a9"),
        ("/caf%C3%A9", "/café"),
        ("/admin", "/%61dmin"),
        ("/%7eme", "/~me"),
        ("/a b", "/a%20b"),
        ("/a%2A", "/a*"),
        ("/a%24", "/a$"),
        ("/a$b", "/a$b"),
        ("/100%", "/100%25"),
        ("/*?f[", "/a?f%5B0%5D"),
        ("/go?to=https://a", "/go?to=https%3A%2F%2Fa"),
        ("/go?to=https%3a%2f%2fa", "/go?to=https://a"),
        ("/*%2F", "/go?to=%2f"),
    ] {
        assert!(covers(pattern, target), "{pattern} {target}");
    }
}

#[test]
fn an_encoded_delimiter_is_not_the_delimiter() {
    for (pattern, target) in
        [("/a/b", "/a%2Fb"), ("/*?", "/why%3F"), ("/a%2A", "/ab"), ("/*?*&", "/?a%26b"), ("/a", "/%2561")]
    {
        assert!(!covers(pattern, target), "{pattern} {target}");
    }
}

#[test]
fn line_ends_comments_and_slips_are_understood() {
    let file = "\u{feff}user agent : a # us\r\n\rSitemap: /map\nDisallow /a\r\n\tDISSALLOW:/b#c\nDisallow /c for now";
    assert_eq!(["/a", "/b", "/c"].map(|target| decider(file, "a", target)), [Some(4), Some(5), None]);
}

#[test]
fn agents_around_a_delay_share_rules_but_not_the_delay() {
    let file = "User-agent: a\nUser-agent: b\nCrawl-delay: 5\n\nUser-agent: c\nDisallow: /\n\
                User-agent: d\nCrawl-delay: 1\nUser-agent: e\nDisallow: /e\nCrawl-delay: 2";
    assert_eq!(["a", "b", "c"].map(|token| decider(file, token, "/")), [Some(6); 3]);
    let delays = ["a", "b", "c", "d", "e"].map(|token| delay_ms(file, token));
    assert_eq!(delays, [Some(5000), Some(5000), None, Some(1000), Some(2000)]);
}

#[test]
fn only_a_sensible_delay_counts_and_the_shortest_holds() {
    let delay = |value| delay_ms(&format!("Crawl-delay: 9\nUser-agent: *\nCrawl-delay: {value}"), "a");
    assert_eq!(delay("0.25"), Some(250));
    assert_eq!(delay("7\nUser-agent: *\nCrawl-delay: 3\nCrawl-delay: 4"), Some(3000));
    for value in ["0", "-1", "", "soon", "NaN", "inf", "1e18", "1e-30"] {
        assert_eq!(delay(value), None, "{value}");
    }
}

#[test]
fn a_line_that_the_limit_cuts_is_ignored() {
    let file = |end_of_rule: usize| {
        let (head, rule) = ("User-agent: *\n", "\nDisallow: /ab");
        format!("{head}{}{rule}\nDisallow: /", "#".repeat(end_of_rule - head.len() - rule.len()))
    };
    assert_eq!(["/ab", "/z"].map(|target| decider(&file(MAX_LEN), "a", target)), [Some(3), None]);
    assert_eq!(decider(&file(MAX_LEN + 1), "a", "/ab"), None);
}

#[test]
fn a_line_displays_as_written_but_printable_and_short() {
    let shown = |rule: &str| Robots::parse(format!("User-agent: *\n{rule}").as_bytes()).lines[0].to_string();
    assert_eq!(shown("disallow:/private/ # ours"), "Disallow: /private/");
    assert_eq!(shown("Allow: /%7e\x1bé*$"), "Allow: /%7e%1B%C3%A9*$");
    for filler in ["a", "é", "%61"] {
        let long = shown(&format!("Disallow: /{}", filler.repeat(999)));
        assert!(long.len() <= 205 && long.ends_with("..."), "{long}");
    }
}

#[test]
fn shared_rules_are_held_once_and_tried_once() {
    let agents: String = (0..5000).map(|n| format!("User-agent:b{n}\nUser-agent:a\n")).collect();
    let file = agents + &"Allow:/x\n".repeat(20_000);
    let robots = Robots::parse(file.as_bytes());
    assert!(robots.memory() < 6 * file.len());
    assert_eq!(robots.group(&["a".into()], false).unwrap().agents.len(), 1);
}

#[test]
fn many_wildcards_do_not_stall_a_match() {
    let target = format!("/{}", "a".repeat(200_000));
    assert!(!covers(&format!("/{}*b", "*a".repeat(100_000)), &target));
    assert!(!covers(&format!("/*{}b", "a".repeat(100_000)), &target));
}

fn backtrack(pattern: &[u8], text: &[u8]) -> bool {
    match pattern {
        [] => true,
        [b'$'] => text.is_empty(),
        [b'*', rest @ ..] => (0..=text.len()).any(|skipped| backtrack(rest, &text[skipped..])),
        [byte, rest @ ..] => text.first() == Some(byte) && backtrack(rest, &text[1..]),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn wildcards_agree_with_backtracking(pattern in r"[/*][ab*$]{0,6}\$?", target in r"/[ab$]{0,7}") {
        prop_assert_eq!(covers(&pattern, &target), backtrack(pattern.as_bytes(), target.as_bytes()));
    }

    #[test]
    fn no_input_panics(
        file in r"((User-agent|Allow|Crawl-delay)[: ][/*]?[%2Fa?$*é #.]{0,6}[\r\n]){0,8}",
        target in r"[/%2Fa?$*é]{0,8}",
    ) {
        let _ = (decider(&file, "a", &target), delay_ms(&file, "a"));
    }
}
