//! `saip-edge report`.

use std::net::TcpStream;
use std::process::Command;

use saip_tests::agent::{GOOD, get, signed};
use saip_tests::browser::Browser;
use saip_tests::client::Client;
use saip_tests::edge::Setup;
use saip_tests::origin;
use saip_tests::process::{Process, built, free_address, run, system, wait_until};

use crate::crawlers::{self, BYTESPIDER, CLAUDEBOT, FIREFOX, GPTBOT, OTHER, OWN, YANDEX, visit, yandex_dns};
use crate::{assert_holds, json_lines};

fn line(second: u32, client: &str, user_agent: &str) -> String {
    let time = format!("10/Oct/2025:13:{:02}:{:02} +0000", second / 60, second % 60);
    format!("{client} - - [{time}] \"GET /a HTTP/1.1\" 200 1000 \"-\" \"{user_agent}\"\n")
}

fn sample() -> String {
    let visits = [
        (OWN[0], GPTBOT),
        (OWN[1], GPTBOT),
        (OWN[2], GPTBOT),
        (OTHER[0], GPTBOT),
        (OWN[0], YANDEX),
        (OTHER[0], YANDEX),
        (OTHER[0], CLAUDEBOT),
        (OTHER[0], BYTESPIDER),
        (OTHER[0], FIREFOX),
    ];
    visits.iter().map(|(client, user_agent)| line(0, client, user_agent)).collect()
}

/// Runs a shell line in the daemon's folder, in which `report` has its configuration. Spaces are folded.
fn report(setup: &Setup, script: &str) -> Result<String, String> {
    let script = format!("report() {{ \"$0\" report --config edge.toml \"$@\"; }}; {script}");
    let output = run(system("sh", "-c").arg(script).arg(built("saip-edge")).current_dir(setup.folder.path()))?;
    Ok(output.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect())
}

fn with_log(settings: &str, log: &str) -> Setup {
    let setup = crawlers::setup("http://127.0.0.1:1", settings);
    std::fs::write(setup.path("old.log"), log).unwrap();
    setup
}

#[test]
fn each_bot_has_a_row_with_its_share_of_impostors_however_the_log_arrives() {
    let dns = yandex_dns();
    let setup = with_log(&dns.settings(dns.authority, "off"), &sample());
    let printed = report(&setup, "report old.log").unwrap();
    for row in [
        "9 requests and 9 kB, from 2025-10-10T13:00:00Z",
        "\nGPTBot ai-training 4 4 kB 0 25%\nYandexBot search 2 2 kB 0 50%\n",
        "\nClaudeBot ai-training 1 1 kB 0 unchecked\n",
        "\nBytespider ai-training 1 1 kB 0 no check\n",
        "\n(unnamed) 1 1 kB 0\n",
        "ClaudeBot is unchecked: the ranges of ClaudeBot cannot be had",
        "today's ranges and DNS, which may misjudge an old log",
    ] {
        assert_holds(&printed, row);
    }
    for script in
        ["report <old.log", "gzip <old.log | report -", "tail -n 5 old.log >a; head -n 4 old.log | gzip >b; report a b"]
    {
        assert_eq!(report(&setup, script).unwrap(), printed, "{script}");
    }
}

#[test]
fn without_an_answer_from_dns_or_without_checks_nobody_is_called_an_impostor() {
    let setup = with_log("", &sample());
    assert_holds(&report(&setup, "report old.log").unwrap(), "\nYandexBot search 2 2 kB 0 unchecked\n");
    let unchecked =
        run(Command::new(built("saip-edge")).args(["report", "--no-checks"]).arg(setup.path("old.log"))).unwrap();
    assert!(unchecked.lines().any(|row| row.starts_with("GPTBot") && row.ends_with("4 kB  unchecked")), "{unchecked}");
}

#[test]
fn rules_are_tried_by_the_logs_own_clock_even_when_its_files_come_newest_first() {
    let rules = "crawlers.catalogue = 'enforce'
        rule = [{ subject = 'crawler:GPTBot', action = 'throttle', rate = '1/min' }, { subject = 'user-agent:firefox', action = 'block' }]";
    let every_half_minute: String = (0..20).map(|place| line(30 * place, OWN[0], GPTBOT)).collect();
    let setup = with_log(rules, &(every_half_minute + &line(600, OTHER[0], GPTBOT) + &line(600, OTHER[0], FIREFOX)));
    let printed = report(&setup, "sed s,10/Oct,09/Oct, old.log >older.log; report old.log older.log").unwrap();
    assert_holds(&printed, "The rules would have refused 24.");
    assert_holds(&printed, "\nGPTBot ai-training 42 42 kB 22 4.8%\n");
    assert_holds(&printed, "\nthrottle crawler:GPTBot 20\nblock user-agent:firefox 2\nunproven_claim 2\n");
}

#[test]
fn neither_the_order_of_short_logs_nor_a_late_line_changes_what_is_refused() {
    let minutes =
        |range: std::ops::Range<u32>| String::from_iter(range.map(|minute| line(60 * minute, OWN[0], GPTBOT)));
    let setup =
        with_log("rule = [{ subject = 'crawler:GPTBot', action = 'throttle', rate = '3/min' }]", &minutes(0..30));
    std::fs::write(setup.path("new.log"), minutes(30..60)).unwrap();
    for script in ["report old.log new.log", "report new.log old.log", "cat new.log old.log | report"] {
        assert_holds(&report(&setup, script).unwrap(), "The rules would have refused 0.");
    }
    let burst = line(1800, OWN[0], GPTBOT).repeat(3);
    std::fs::write(setup.path("late.log"), [&*burst, &line(0, OWN[0], FIREFOX), &burst].concat()).unwrap();
    assert_holds(&report(&setup, "report late.log").unwrap(), "The rules would have refused 3.");
}

#[test]
fn lines_that_cannot_be_read_are_counted_and_the_first_is_shown_as_text() {
    let good = line(0, OWN[0], GPTBOT);
    let setup = with_log("", &format!("{good}\x1b[2J broken\n{good}more\n"));
    let printed = report(&setup, "report old.log").unwrap();
    assert_holds(&printed, "\nGPTBot ai-training 2 ");
    assert_holds(&printed, "2 lines could not be read. The first is line 2 of old.log (");
    assert_holds(&printed, "\\u{1b}[2J broken");
    assert_holds(&report(&setup, "echo nonsense | report").unwrap_err(), "no line can be read; the first is line 1");
    assert_holds(&report(&setup, "report old.log absent.log").unwrap_err(), "cannot read absent.log");
    assert_holds(
        &report(&setup, "gzip <old.log | head -c -4 | report").unwrap(),
        "standard input was read only in part",
    );
    assert_holds(
        &report(&setup, "report --html old.log edge.toml").unwrap_err(),
        "old.log holds something other than a page",
    );
}

#[test]
fn the_logs_of_nginx_caddy_and_the_edge_itself_give_the_same_rows() {
    let edge = crawlers::start("");
    let (folder, [nginx, caddy]) = (edge.setup.folder.path(), [(); 2].map(|()| free_address()));
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;")).concat();
    let files = [
        (
            "nginx.conf",
            format!(
                "daemon off; master_process off; pid pid; error_log stderr; events {{}} http {{ {temporary} access_log nginx.log; server {{ listen {nginx}; return 200 page; }} }}"
            ),
        ),
        (
            "Caddyfile",
            format!(
                "{{\nadmin off\nauto_https off\n}}\n:{} {{\nbind 127.0.0.1\nrespond page\nlog {{\noutput file caddy.log\n}}\n}}",
                caddy.port()
            ),
        ),
    ];
    files.iter().for_each(|(name, text)| std::fs::write(folder.join(name), text).unwrap());
    let _servers = [system("nginx", "-c nginx.conf -p ."), system("caddy", "run")]
        .map(|mut server| Process::start(server.current_dir(folder).env("HOME", folder)));
    for (address, log) in [(nginx, "nginx.log"), (caddy, "caddy.log"), (edge.address, "access.log")] {
        wait_until("the server to listen", || TcpStream::connect(address).is_ok());
        for user_agent in [BYTESPIDER, BYTESPIDER, "a \"quoted\" \\ caf\u{e9}"] {
            Client::new(address).ask(get("/", &format!("User-Agent: {user_agent}\r\n")));
        }
        wait_until("the lines", || {
            std::fs::read_to_string(folder.join(log)).is_ok_and(|text| text.matches('\n').count() == 3)
        });
        let printed = report(&edge.setup, &format!("report {log}")).unwrap();
        assert!(printed.starts_with("3 requests") && !printed.contains("could not be read"), "{printed}");
        assert_holds(&printed, "\nBytespider ai-training 2 ");
    }
    edge.ask(signed(GOOD));
    json_lines(&folder.join("access.log"), 4);
    assert_holds(&report(&edge.setup, "report access.log").unwrap(), &format!("\n{GOOD} (signed) 1 "));
}

#[test]
fn the_page_shows_the_log_in_chromium() {
    let hostile = "<script>document.title = 'pwned'</script>";
    let setup = with_log(
        "rule = [{ subject = 'crawler:GPTBot', action = 'block' }]",
        &(sample() + &line(900, OWN[0], hostile)),
    );
    report(&setup, "report --html page.html old.log").unwrap();
    let browser = Browser::default();
    browser.open(&format!("file://{}", setup.path("page.html").display()));
    let totals =
        ["requests", "impostors", "would-refuse"].map(|total| browser.texts(&format!(".totals .{total} .value")));
    assert_eq!(totals.concat(), ["10", "1", "4"]);
    assert_holds(&browser.texts(".table.user-agents").concat(), hostile);
    assert_holds(&browser.texts(".note").concat(), "may misjudge an old log");
    assert_eq!((browser.evaluate("document.scripts.length"), browser.console()), (0.into(), serde_json::json!([])));
}

/// The README's commands, with a site and a resolver of the test's own.
#[test]
fn the_quick_start_goes_from_an_old_log_to_a_throttle() {
    let setup = crawlers::setup(&origin::echo(), "");
    std::fs::write(setup.path("old.log"), sample()).unwrap();
    assert_holds(&report(&setup, "report old.log").unwrap(), "\nGPTBot ");
    let edge = setup.start();
    assert_holds(&edge.command("throttle GPTBot --rate 60/min"), "crawler:GPTBot (a crawler): throttle to 60/min");
    wait_until("GPTBot to be slowed", || (0..10).any(|_| visit(&edge, OWN[0], GPTBOT, "/").status == 429));
    assert_eq!(visit(&edge, OWN[0], FIREFOX, "/").status, 200);
}

#[test]
fn progress_is_shown_while_a_log_is_still_arriving() {
    let ((input, mut log), first) = (std::io::pipe().unwrap(), line(0, OWN[0], GPTBOT));
    std::io::Write::write_all(&mut log, first.as_bytes()).unwrap();
    let mut report =
        Process::start_on(Command::new(built("saip-edge")).args(["report", "--no-checks", "-"]), input.into());
    report.logged(&format!("read 1 line, {} B", first.len()));
    drop(log);
    assert!(report.wait().success());
}
