//! Rules for part of a site.

use saip_tests::agent::{GOOD, ROGUE, Signing, get};
use saip_tests::edge::Edge;

use crate::assert_holds;

fn signed(id: &str, target: &str) -> String {
    Signing { target, ..Signing::by(id) }.request()
}

#[test]
fn a_path_that_demands_a_class_is_guarded_however_an_origin_would_read_it() {
    let edge = Edge::start("path = [{ path = '/mcp/*', class = 3 }]");
    for target in [
        "/mcp/tools",
        "/mcp",
        "/mcp?x",
        "//mcp/x",
        "/a/../mcp/x",
        "/%6dcp%2Fx",
        "/MCP/x",
        "/mcp;a/x",
        "/a/..;/mcp/",
        "/mcp/../a",
        "/a%2fb/../mcp/x",
        "/a%5c..%5cmcp/",
    ] {
        let reply = edge.ask(get(target, ""));
        assert_eq!(reply.verdict(), "403 anonymous", "{target}");
        assert!(reply.detail() == "/mcp/* is only for verified agents" && !reply.header("accept-signature").is_empty());
        assert_eq!(edge.verdict(signed(GOOD, target)), "200 pass");
    }
    assert_eq!(["/", "/mcpx", "/a/mcp/x", "/?/mcp/"].map(|target| edge.ask(get(target, "")).status), [200; 4]);
    edge.command(&format!("degrade {ROGUE} --class 2"));
    assert_eq!(edge.verdict(signed(ROGUE, "/mcp/")), "403 blocked");
}

#[test]
fn a_host_can_be_kept_for_some_subjects() {
    let edge = Edge::start(
        "vendors.acme = 'acme.example'\npath = [{ host = 'Site.Example', subjects = ['acme.crawler.nyc-042'] }]",
    );
    assert_eq!(
        [signed(GOOD, "/"), signed(ROGUE, "/"), get("/", "")].map(|request| edge.verdict(request)),
        ["200 pass", "403 blocked", "403 anonymous"]
    );
    let status = |host| edge.ask(get("/", "").replace("site.example", host)).status;
    assert_eq!(["SITE.example.:8080", "other.example"].map(status), [403, 200]);
    assert_eq!(edge.ask("GET / HTTP/1.0\r\n\r\n").status, 403);
}

#[test]
fn a_paths_rate_is_for_each_caller_or_for_all() {
    let edge = Edge::start(
        "path = [{ path = '/search', rate = '1/day' }, { path = '/export/*', rate = '2/day', per = 'path' }]",
    );
    let statuses = |target| {
        [signed(GOOD, target), signed(GOOD, target), signed(ROGUE, target), get(target, ""), get(target, "")]
            .map(|it| edge.ask(it).status)
    };
    assert_eq!(
        ["/search?q", "/export/a", "/"].map(statuses),
        [[200, 429, 200, 200, 429], [200, 200, 429, 429, 429], [200; 5]]
    );
    edge.setup.configure("path = [{ path = 'search', class = 3 }]");
    assert_holds(&edge.try_command("check").unwrap_err(), "write `path` like");
}
