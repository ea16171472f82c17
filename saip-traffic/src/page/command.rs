//! The command that would limit a row. An operator pastes it into a shell, and a visitor chose part of it.

use crate::callers::MAX_AGENT_NAME;
use crate::crawler_names::MAX_CRAWLER_NAME;

/// The longest text that a `user-agent:` rule takes.
const MAX_RULE_TEXT: usize = 200;

/// A shorter text is a part of too many other strings.
const MIN_RULE_TEXT: usize = 4;

/// The words of common browsers' strings, in lower case.
const BROWSER_WORDS: &str = "mozilla/5.0 (windows nt 10.0; win64; x64) applewebkit/537.36 (khtml, like gecko) chrome/ \
    mobile safari/537.36 edg/ (macintosh; intel mac os x 10_15_7) applewebkit/605.1.15 version/ safari/605.1.15 \
    (iphone; cpu iphone os like mac os x) mobile/15e148 safari/604.1 (x11; linux x86_64) (linux; android 10; k) \
    rv: gecko/20100101 firefox/";

/// Writes the commands of one period.
pub struct Commands<'a> {
    pub suffix: &'a [String],
    /// The time in which the rows made their requests.
    pub seconds: u64,
}

impl Commands<'_> {
    pub fn throttle(&self, subject: &str, requests: u64) -> String {
        let rate = rate_below(requests, self.seconds);
        let options = ["--rate", &rate].into_iter().chain(self.suffix.iter().map(String::as_str));
        let words: Vec<_> = if subject.starts_with('-') {
            options.chain(["--", subject]).map(quote).collect()
        } else {
            [subject].into_iter().chain(options).map(quote).collect()
        };
        format!("saip-edge throttle {}", words.join(" "))
    }
}

pub fn crawler_subject(name: &str) -> Option<String> {
    (name.len() <= MAX_CRAWLER_NAME && !name.contains(char::is_control)).then(|| format!("crawler:{name}"))
}

/// The id itself, unless a rule would read it as something wider, such as a pattern, a network or a crawler.
pub fn agent_subject(id: &str) -> Option<&str> {
    let is_whole = id.len() <= MAX_AGENT_NAME && id.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'*');
    let is_url = (id.starts_with("https://") || id.starts_with("http://")) && id.contains(".web-bot-auth.");
    let is_dotted = !id.contains([':', '/']) && id.matches('.').count() >= 2;
    let is_numeric = id.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    (is_whole && (is_url || is_dotted) && !is_numeric).then_some(id)
}

/// The longest piece of the string that a `user-agent:` rule can hold.
pub fn user_agent_piece(user_agent: &[u8]) -> Option<&str> {
    let runs = user_agent.split(|byte| !matches!(byte, b' '..=b'~'));
    let longest = runs.map(<[u8]>::trim_ascii).max_by_key(|run| run.len())?;
    let piece = longest[..longest.len().min(MAX_RULE_TEXT)].trim_ascii();
    str::from_utf8(piece).ok().filter(|piece| piece.len() >= MIN_RULE_TEXT)
}

/// Whether a rule on this piece is likely to limit people.
pub fn matches_browsers(piece: &str) -> bool {
    let piece = piece.to_ascii_lowercase();
    let admits_to_being_a_bot =
        ["crawler", "spider", "http", "headless", "bot/"].iter().any(|word| piece.contains(word));
    let is_like_a_browser =
        ["mozilla/", "opera/", "gecko", "chrome/", "safari/", "firefox/"].iter().any(|word| piece.contains(word));
    (is_like_a_browser && !admits_to_being_a_bot) || piece.split(' ').all(|word| BROWSER_WORDS.contains(word))
}

/// A round rate of at most half the average, and at least one a day.
fn rate_below(requests: u64, seconds: u64) -> String {
    // A few seconds of traffic say little about a rate.
    let seconds = seconds.max(60);
    let half_per = |unit: u64| (requests.saturating_mul(unit) / seconds / 2).min(u32::MAX.into());
    let units = [(half_per(60), "min"), (half_per(3_600), "hour"), (half_per(86_400), "day")];
    let (count, unit) = units.into_iter().find(|&(count, _)| count > 0).unwrap_or((1, "day"));
    let power = 10u64.pow(count.ilog10());
    let round = [6, 3, 2].into_iter().map(|digit| digit * power).find(|&round| round <= count).unwrap_or(power);
    format!("{round}/{unit}")
}

/// One word for a POSIX shell. Backslashes go outside the quotes, since fish reads them as escapes inside.
fn quote(word: &str) -> String {
    if !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./:".contains(&byte)) {
        return word.into();
    }
    let mut quoted = String::from("'");
    for character in word.chars() {
        match character {
            '\'' | '\\' => quoted.extend(['\'', '\\', character, '\'']),
            _ => quoted.push(character),
        }
    }
    quoted + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_round_and_below_the_average() {
        let rates = [9_000, 130, 50, 1, 0, u64::MAX].map(|requests| rate_below(requests, 3_600));
        assert_eq!(rates, ["60/min", "1/min", "20/hour", "10/day", "1/day", "3000000000/min"]);
    }

    #[test]
    fn no_backslash_is_left_inside_quotes_for_fish_to_read() {
        assert_eq!(quote(r"a\'; b"), r"'a'\\''\''; b'");
    }

    #[test]
    fn an_id_that_a_rule_would_read_as_something_wider_gets_no_command() {
        for id in ["*.*.*", "a.example.*.*", "0.0.0.0/0", "192.0.2.7", "user-agent:5.0.web-bot-auth.x", "GPTBot", ""] {
            assert_eq!(agent_subject(id), None, "{id}");
        }
        for id in ["acme.example.crawler.nyc-042", "https://acme.example/keys.web-bot-auth.KEY"] {
            assert_eq!(agent_subject(id), Some(id));
        }
    }

    #[test]
    fn a_rule_takes_the_longest_printable_piece() {
        assert_eq!(user_agent_piece(b"short\n the longest \xffother"), Some("the longest"));
        assert_eq!(user_agent_piece(&[b'a'; 256]).map(str::len), Some(200));
        for useless in [&b""[..], b"-", b"      ", b"\0a\0"] {
            assert_eq!(user_agent_piece(useless), None);
        }
    }

    #[test]
    fn pieces_of_browsers_strings_are_recognized() {
        for piece in ["Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0", "SAFARI", "Windows NT"]
        {
            assert!(matches_browsers(piece), "{piece}");
        }
        for piece in ["curl/8.5.0", "Mozilla/5.0 (compatible; NewBot/1.0; +https://bot.example)"] {
            assert!(!matches_browsers(piece), "{piece}");
        }
    }
}
