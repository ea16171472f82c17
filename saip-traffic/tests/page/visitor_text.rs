//! A visitor's text stays text, in the page and in the commands that an operator pastes from it.

use std::process::Command;

use saip_crawlers::Confirmation::Confirmed;
use saip_traffic::About;

use crate::reading::{commands, rows};
use crate::visits::{ABOUT, agent, anonymous, crawler, live_page, log_page, tally};

/// The arguments that `saip-edge` gets when the last command of the page is pasted into a shell.
fn paste_last_command(page: &str) -> Vec<String> {
    // POSIX allows no hyphen in the name of a function, so an alias leads to it.
    let stand_in = "print_arguments() { printf '%s\\n' \"$@\"; }\nalias saip-edge=print_arguments\n";
    let script = format!("{stand_in}{}\n", commands(page).pop().unwrap());
    let output = Command::new("sh").args(["-c", &script]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{script}{output:?}");
    String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
}

#[test]
fn a_pasted_user_agent_runs_nothing_else() {
    let every_character: String = (' '..='~').rev().collect();
    for text in [
        "'; echo ran; '",
        "\"; echo ran; \"",
        "$(echo ran) `echo ran` $HOME",
        r"\'; echo ran #",
        r"ends with \",
        "!! !$ * ~ {a,b}",
        "two  spaces &amp; &#39;; echo ran",
        "--config=/elsewhere",
        every_character.trim(),
    ] {
        let arguments = paste_last_command(&log_page(&[anonymous(text.as_bytes())], &ABOUT));
        assert_eq!(arguments, ["throttle", &format!("user-agent:{text}"), "--rate", "30/hour"]);
    }
}

#[test]
fn a_line_break_never_reaches_the_command() {
    let page = log_page(&[anonymous("the longest piece'\necho ran\r\u{202e}\x1b[201~".as_bytes())], &ABOUT);
    assert_eq!(paste_last_command(&page)[1..3], ["user-agent:the longest piece'", "--rate"]);
    assert!(commands(&log_page(&[agent("a.b.c\necho ran", true)], &ABOUT)).is_empty());
}

#[test]
fn an_id_is_never_read_as_an_option() {
    let about = About { command_suffix: &["--config".into(), "/etc/it's here/$x.toml".into()], ..ABOUT };
    let id = "--socket=a.b.$(echo)";
    let arguments = paste_last_command(&log_page(&[agent(id, false)], &about));
    assert_eq!(arguments, ["throttle", "--rate", "30/hour", "--config", "/etc/it's here/$x.toml", "--", id]);
}

#[test]
fn an_id_that_was_cut_gets_no_command() {
    let id = |length| format!("{:x<length$}", "a.b.c");
    assert_eq!(paste_last_command(&log_page(&[agent(&id(640), true)], &ABOUT))[1], id(640));
    for long in [id(641), id(640) + "ééé"] {
        assert!(commands(&log_page(&[agent(&long, true)], &ABOUT)).is_empty());
    }
}

#[test]
fn no_text_becomes_markup() {
    let text = "a.b.\"'><marquee>\u{202e}\0";
    let words = [text.to_owned()];
    let limited = [[text; 3].map(String::from)];
    let about = About {
        limited: &limited,
        title: text,
        notes: &words,
        command_suffix: &words,
        unconfirmed_label: text,
        ..ABOUT
    };
    let visits = [anonymous(text.as_bytes()), agent(text, true), crawler(text, Confirmed)];
    for page in [live_page(&tally(&visits), &about), log_page(&visits, &about)] {
        assert!(!page.contains("<marquee") && !page.contains(['\u{202e}', '\0']));
        assert_eq!(rows(&page, "user-agents")[0][0], r#"a.b."'><marquee>\u{202e}\x00"#);
    }
}

#[test]
fn a_rule_on_a_browsers_string_comes_with_a_caution() {
    let page = log_page(&[anonymous(b"Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0")], &ABOUT);
    assert!(rows(&page, "user-agents")[0].last().unwrap().ends_with("the rule would limit people."));
}
