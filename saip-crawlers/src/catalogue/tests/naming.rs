//! Which crawler a `User-Agent` claims to be, and which it only mentions.

use super::name_of;

#[track_caller]
fn named(name: &str, user_agent: &str) {
    assert_eq!(name_of(user_agent), Some(name), "{user_agent}");
}

#[track_caller]
fn unnamed(user_agent: &str) {
    assert_eq!(name_of(user_agent), None, "{user_agent}");
}

#[test]
fn a_plain_claim_is_named_in_any_case() {
    named("GPTBot", "GPTBot");
    named("GPTBot", "gptbot/1.0");
    named("GPTBot", "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko); compatible; GPTBot/1.2");
    named("GPTBot", "Mozilla/5.0 (KHTML, like Gecko) GPTBot");
    named("GPTBot", "This is GPTBot.");
    named("Googlebot", "Mozilla/5.0 (compatible; Googlebot/2.1)");
    named("Googlebot", "Mozilla/5.0 (compatible;Googlebot)");
    named("Pingdom", "Pingdom.com_bot_version_1.4_(http://www.pingdom.com/)");
}

#[test]
fn the_longest_token_at_a_place_wins() {
    named("Googlebot-Image", "Googlebot-Image/1.0");
    named("AdsBot-Google-Mobile", "AdsBot-Google-Mobile");
    named("Claude-User", "Mozilla/5.0 (compatible; Claude-User/1.0; +Claude-User@anthropic.com)");
    named("Claude-Code", "Claude-User (claude-code/2.1.0; +https://support.anthropic.com/)");
}

#[test]
fn the_first_of_two_claims_wins() {
    named("ClaudeBot", "ClaudeBot/1.0 GPTBot/1.0");
    named("GPTBot", "GPTBot/1.0 ClaudeBot/1.0");
}

#[test]
fn a_token_within_a_longer_word_is_no_claim() {
    for user_agent in ["NotGPTBot", "GPTBots/1.0", "GPTBot2", "Googlebot-like", "anti-Googlebot", "my_bingbot/1.0"] {
        unnamed(user_agent);
    }
}

#[test]
fn a_token_in_a_url_or_mail_address_is_no_claim() {
    unnamed("FooBot/1.0 (+https://example.com/Googlebot)");
    unnamed("FooBot/1.0 (+https://example.com/about?bot=GPTBot)");
    unnamed("FooBot/1.0 (+http://googlebot.com/)");
    unnamed("FooBot/1.0 (googlebot.com)");
    unnamed("FooBot/1.0 (claudebot@example.com; claudebot+foo@example.com; foo@claudebot)");
    named("Claude-SearchBot", "Mozilla/5.0 (+claudebot@anthropic.com; Claude-SearchBot/1.0)");
    named("adidxbot", "Mozilla/5.0 (compatible; adidxbot/2.0; +http://www.bing.com/bingbot.htm)");
}

#[test]
fn a_comparison_is_no_claim() {
    unnamed("FooReader/1.0 (+https://example.com; like FeedFetcher-Google)");
    unnamed("FooReader/1.0 (Like Googlebot/2.1)");
    unnamed("FooBot (not Googlebot)");
    unnamed("FooBot (similar to Googlebot)");
    unnamed("FooBot (Googlebot compatible)");
    unnamed("FooBot (like Googlebot, bingbot and GPTBot)");
    named("TelegramBot", "TelegramBot (like TwitterBot)");
    named("Feedly", "Feedly/1.0 (+http://www.feedly.com/fetcher.html; 3 subscribers; like FeedFetcher-Google)");
    named("Feedly", "Feedly like FeedFetcher-Google");
}

#[test]
fn a_claim_after_a_comparison_is_named() {
    named("Miniflux", "Mozilla/5.0 (like FeedFetcher-Google) Miniflux/2.2");
    named("GPTBot", "Knot GPTBot/1.0");
}

#[test]
fn software_that_adds_a_borrowed_token_keeps_its_own_name() {
    named("iMessage", "Mozilla/5.0 (Macintosh) Safari/601.2.4 facebookexternalhit/1.1 Facebot Twitterbot/1.0");
    named("line-poker", "facebookexternalhit/1.1;line-poker/1.0");
    named("kakaotalk-scrap", "facebookexternalhit/1.1; kakaotalk-scrap/1.0; +https://devtalk.kakao.com/");
    named("Gwene", "Gwene/1.0 Googlebot");
    named("Chrome-Lighthouse", "Mozilla/5.0 (compatible; Googlebot/2.1) Chrome-Lighthouse");
    named("archive.org_bot", "Mozilla/5.0 (compatible; heritrix/3.4.0; archive.org_bot)");
}

#[test]
fn a_leading_token_counts_only_at_the_start() {
    named("WhatsApp", "WhatsApp/2.24.1.6 A");
    unnamed("Mozilla/5.0 (Linux; Android 14) Mobile Safari/537.36 WhatsApp/2.24.1.6");
}

#[test]
fn general_libraries_and_tools_are_not_named() {
    for tool in ["", "curl/8.5.0", "Wget/1.21", "python-requests/2.32", "Go-http-client/2.0", "okhttp/4.12.0"] {
        unnamed(tool);
    }
}

#[test]
fn bytes_that_are_not_text_do_not_hide_a_claim() {
    assert_eq!(name_of(b"\xff\x00\xc3 GPTBot/\xfe"), Some("GPTBot"));
}

#[test]
fn a_huge_header_of_mentions_is_read_to_its_end() {
    for mention in ["/Googlebot", "Googlebot.", "like Googlebot ", "Googlebo", "dotbot@"] {
        let mentions = mention.repeat(64 * 1024 / mention.len());
        assert_eq!(name_of(&mentions), None, "{mention}");
        assert_eq!(name_of(format!("({mentions}) GPTBot")), Some("GPTBot"), "{mention}");
    }
}
