//! robots.txt, as nginx serves it.

use std::net::TcpStream;

use saip_tests::process::{Process, free_address, system, wait_until};
use tempfile::TempDir;

use super::*;
use crate::{assert_each, assert_holds};

const ROBOTS: &str = "User-agent: *\nDisallow: /private/\nAllow: /private/open\nDisallow: /*.pdf$\n
User-agent: GPTBot\nDisallow: /articles/\n
User-agent: UptimeRobot\nDisallow: /status\n
User-agent: YandexBot\nCrawl-delay: 3600\nDisallow:\n";
const ENFORCING: &str = "robots.mode = 'enforce'\n";

/// Each host's file is `HOST.txt` in its folder. With a file named `down`, it gives 503 for them all.
struct Site {
    url: String,
    folder: TempDir,
    _nginx: Process,
}

impl Site {
    fn start() -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr; events {{}} http {{ access_log off; root .;
                client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
                log_format hosts $host;
                server {{
                    listen {address};
                    location / {{ return 200 page; }}
                    location = /robots.txt {{
                        access_log fetches hosts;
                        if (-f $document_root/down) {{ return 503; }}
                        if ($host = www.site.example) {{ return 301 https://site.example/robots.txt; }}
                        if ($host = moved.example) {{ return 301 https://site.example/robots.txt; }}
                        try_files /$host.txt =404;
                    }}
                }}
            }}"
        );
        std::fs::write(folder.path().join("conf"), config).unwrap();
        let nginx = Process::start(system("nginx", "-c conf -p").arg(folder.path()));
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        let site = Self { url: format!("http://{address}"), folder, _nginx: nginx };
        site.write("site.example.txt", ROBOTS);
        site
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    fn edge(&self, settings: &str) -> Edge {
        setup(&self.url, settings).start()
    }

    fn fetches(&self) -> usize {
        std::fs::read_to_string(self.folder.path().join("fetches")).unwrap().lines().count()
    }
}

fn status_at(edge: &Edge, host: &str) -> u16 {
    edge.ask(format!("GET /private/a HTTP/1.1\r\nHost: {host}\r\nUser-Agent: Bytespider\r\n\r\n")).status
}

#[test]
fn a_named_crawler_is_refused_what_its_group_forbids_with_the_line_that_applies() {
    let site = Site::start();
    let edge = site.edge(ENFORCING);
    let targets = ["/private/a", "/private/open", "/articles/a", "/a.pdf", "/status"];
    let of = |user_agent| targets.map(|target| visit(&edge, OTHER[0], user_agent, target).status);
    assert_eq!((of(FIREFOX), site.fetches()), ([200; 5], 0));
    assert_eq!(of(BYTESPIDER), [403, 200, 200, 403, 200]);
    assert_eq!(of(GPTBOT), [200, 200, 403, 200, 200]);
    assert_eq!(of("UptimeRobot/2.0"), [200, 200, 200, 200, 403]);
    assert_eq!(
        ["Pingdom.com_bot_version_1.4", "Twitterbot/1.0", "Feedly/1.0", "ChatGPT-User/1.0"].map(of),
        [[200; 5]; 4]
    );

    let reply = visit(&edge, OWN[0], GPTBOT, "/articles/a");
    assert_eq!(
        (reply.verdict(), &reply.json()["rule"]),
        ("403 blocked".into(), &json!("robots.txt Disallow: /articles/"))
    );
    assert_holds(&reply.detail(), "asks GPTBot not to fetch this, with `Disallow: /articles/`");
    assert_eq!((edge.count("/robots_violations"), site.fetches()), (5, 1));
}

#[test]
fn no_spelling_of_a_path_or_a_host_gets_round_it() {
    let site = Site::start();
    let edge = site.edge(ENFORCING);
    let targets = [
        "/%70rivate/a",
        "//private/a",
        "/a/../private/a",
        "/private/open/../a",
        "/private/open/%2E%2E/a",
        "/private%2Fa",
    ];
    assert_each(targets, &["403"], |target| visit(&edge, OTHER[0], BYTESPIDER, target).status.to_string());
    assert_each(["SITE.example.", "site.example:8443"], &["403"], |host| status_at(&edge, host).to_string());
    assert_eq!(site.fetches(), 1);
}

#[test]
fn each_host_has_its_own_file_and_a_redirect_is_followed_only_within_its_site() {
    let site = Site::start();
    site.write("open.example.txt", "User-agent: *\nDisallow:\n");
    let edge = site.edge(ENFORCING);
    let hosts = ["site.example", "www.site.example", "open.example", "none.example", "moved.example"];
    assert_eq!(hosts.map(|host| status_at(&edge, host)), [403, 403, 200, 200, 200]);
    edge.process.logged("it redirects to another site");
}

#[test]
fn while_the_file_cannot_be_had_its_last_copy_holds_or_else_nothing_is_refused() {
    let site = Site::start();
    let edge = site.edge(ENFORCING);
    assert_eq!(status_at(&edge, "site.example"), 403);
    site.write("down", "");
    site.write("later.example.txt", ROBOTS);
    edge.command("reload");
    assert_eq!(["site.example", "later.example"].map(|host| status_at(&edge, host)), [403, 200]);
    edge.process.logged("the upstream answered 503");

    ["down", "site.example.txt"].iter().for_each(|name| std::fs::remove_file(site.folder.path().join(name)).unwrap());
    edge.command("reload");
    assert_eq!(["site.example", "later.example"].map(|host| status_at(&edge, host)), [200, 403]);
}

#[test]
fn it_is_off_by_default_and_can_be_only_observed() {
    let site = Site::start();
    assert_eq!((status_at(&site.edge(""), "site.example"), site.fetches()), (200, 0));
    for settings in ["robots.mode = 'observe'", "mode = 'observe'\nrobots.mode = 'enforce'"] {
        let edge = site.edge(settings);
        wait_until("a violation to be counted", || {
            assert_eq!(status_at(&edge, "site.example"), 200);
            edge.count("/robots_violations") > 0
        });
        assert_holds(&edge.process.logged("would refuse"), "robots.txt Disallow: /private/");
    }
}

#[test]
fn a_crawl_delay_is_a_throttle_if_it_is_turned_on_and_impostors_do_not_use_it_up() {
    let (site, dns) = (Site::start(), yandex_dns());
    let settings = dns.settings(dns.authority, "off") + ENFORCING;
    assert_eq!(statuses(&site.edge(&settings), OWN, YANDEX), [200; 3]);
    let edge = site.edge(&(settings + "robots.crawl_delay = true"));
    assert_eq!([OTHER, OWN].map(|clients| statuses(&edge, clients, YANDEX)), [[200, 429, 429]; 2]);
    let reply = visit(&edge, OWN[0], YANDEX, "/");
    assert_eq!(reply.json()["rule"], "robots.txt Crawl-delay: 3600");
    assert!((3000..=3600).contains(&reply.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(
        [visit(&edge, OWN[0], YANDEX, "/robots.txt").status, visit(&edge, OWN[0], GPTBOT, "/").status],
        [200; 2]
    );
}
