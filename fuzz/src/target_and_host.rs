//! A request's target, host and client. However the `url` crate reads them, the edge has that reading too.

use std::net::{IpAddr, Ipv6Addr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use saip_limits::clock::Now;
use saip_proto::{OriginPath, PathReadings, Paths};
use saip_verify::internal::{Head, Host, Request};
use url::Url;

use crate::reference::{glob, glob_matches, globs};

const NOW: Now = Now { unix_ms: 0, monotonic: 0 };

/// The input has a line each for a target, a host, a forwarding header and a rule's paths.
pub fn check(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let [target, authority, forwarded_for, paths] = text.splitn(4, '\n').collect::<Vec<_>>()[..] else { return false };
    // No listener lets other control characters or a space into a target.
    let is_target =
        target.starts_with('/') && !target.contains(|c: char| c == ' ' || (c.is_ascii_control() && c != '\t'));
    if is_target {
        readings(target);
        restriction(target, paths);
    }
    forwarded(forwarded_for);
    host(authority) && is_target && request(target, authority, forwarded_for)
}

/// As an origin that resolves the target against a base URL has it.
fn resolved(target: &str) -> Option<Url> {
    Url::parse("http://base.example").unwrap().join(target).ok()
}

fn readings(target: &str) {
    let readings = PathReadings::of(target);
    let Some(all) = readings.all() else { return };
    let has = |path: &[u8]| all.iter().any(|reading| reading == path);
    let decoded = |path| percent_decode_str(path).collect::<Vec<_>>();
    assert!(has(&decoded(target.split('?').next().unwrap())), "the path as it is sent is missing");
    assert!(has(OriginPath::of(target).as_bytes()), "the tidy path is missing");
    for url in [resolved(target), Url::parse(&format!("http://base.example{target}")).ok()].iter().flatten() {
        // The crate keeps what looks like a Windows drive from a `..`, which the URL standard does only for files.
        if !url.path().contains([':', '|']) {
            assert!(has(&decoded(url.path())), "{} is missing", url.path());
        }
    }
}

fn restriction(target: &str, list: &str) {
    let Some(paths) = Paths::parse(list).filter(|_| target.len() + list.len() <= 256) else { return };
    let is_listed = |path: &Vec<u8>| {
        globs(&list.to_ascii_lowercase()).any(|listed| {
            let bare = listed.strip_suffix("/*").unwrap_or(listed).trim_end_matches('/');
            [listed, bare, &format!("{bare}/")].iter().any(|form| {
                let form: Vec<_> = glob(form).iter().map(|byte| byte.map(|byte| byte.to_ascii_lowercase())).collect();
                glob_matches(&form, &path.to_ascii_lowercase())
            })
        })
    };
    assert_eq!(paths.covers(target), PathReadings::of(target).all().is_none_or(|all| all.iter().any(is_listed)));
}

fn host(authority: &str) -> bool {
    let Some(host) = Host::parse(authority) else { return false };
    assert_eq!(Host::parse(host.as_str()).as_ref(), Some(&host));
    if let Some(standard) = Url::parse(&format!("http://{authority}/")).ok().as_ref().and_then(host_of) {
        // What is left without its final dots may be an address.
        let address = url::Host::parse(&standard).ok().filter(|host| matches!(host, url::Host::Ipv4(_)));
        assert_eq!(host.as_str(), address.map_or(standard, |address| address.to_string()));
    }
    true
}

/// In the spelling of rules.
fn host_of(url: &Url) -> Option<String> {
    Some(match url.host()? {
        url::Host::Ipv6(address) => format!("[{}]", Ipv6Addr::to_string(&address)),
        other => other.to_string().trim_end_matches('.').into(),
    })
}

fn request(target: &str, authority: &str, forwarded_for: &str) -> bool {
    let (peer, client): (IpAddr, IpAddr) = ([10, 0, 0, 1].into(), [192, 0, 2, 1].into());
    // A trusted proxy appends the address that it has seen to whatever the client has sent.
    let fields = [("host", authority), ("x-forwarded-for", &format!("{forwarded_for}, {client}"))];
    let field = |(name, value): (_, &str)| Some((HeaderName::from_static(name), HeaderValue::try_from(value).ok()?));
    let Some(headers) = fields.map(field).into_iter().collect::<Option<HeaderMap>>() else { return false };
    let head = Head { method: "GET", target, headers: &headers, is_tls: false, peer };
    let read = |is_trusted: &dyn Fn(IpAddr) -> bool| Request::http(head, is_trusted, NOW);

    let request = read(&|hop| hop == peer).unwrap();
    assert_eq!((request.client, request.host()), (client, Host::parse(authority).as_ref()));
    assert_eq!(read(&|_| false).unwrap().client, peer);
    let named = resolved(target).as_ref().and_then(host_of).filter(|host| host != "base.example");
    if let Some(named) = named.filter(|named| Host::parse(named).is_some()) {
        assert!(request.may_be_for(&named), "an origin takes the target for {named}");
    }
    // If that address is a trusted proxy too, the client is the hop before it.
    let last = forwarded_for.rsplit(',').next().and_then(|hop| hop.trim_ascii().parse::<IpAddr>().ok());
    if let Some(last) = last.map(|last| last.to_canonical()).filter(|last| ![peer, client].contains(last)) {
        assert_eq!(read(&|hop| hop == peer || hop == client).unwrap().client, last);
    }
    true
}

/// Nothing that a client sends in `Forwarded` changes what the proxy has appended, and its own `host` binds it too.
fn forwarded(sent: &str) {
    let line = format!("{sent}, for=\"[2001:db8::1]:80\";host=\"site.example:8443\";proto=https");
    let Ok(line) = HeaderValue::try_from(line) else { return };
    let (headers, peer) = (HeaderMap::from_iter([(FORWARDED, line)]), IpAddr::from([10, 0, 0, 1]));
    let head = Head { method: "GET", target: "/", headers: &headers, is_tls: false, peer };
    let request = Request::http(head, |hop| hop == peer, NOW).unwrap();
    assert_eq!(request.client.to_string(), "2001:db8::1");
    assert_eq!((request.authority(), request.is_https), ("site.example:8443", true));
    let first = sent.split([',', ';']).find_map(|pair| pair.trim_ascii().strip_prefix("host="));
    if let Some(host) = first.and_then(Host::parse) {
        assert!(request.may_be_for(host.as_str()), "an origin that reads the first element goes by {host:?}");
    }
}

/// Targets and hosts with each thing that origins disagree on.
pub fn seeds() -> Vec<&'static str> {
    vec![
        "/a/b?c\nSite.example.:8080\n198.51.100.1\n/a/*,/C",
        "/a/%2e%2E/b;c=d/./e%2f..%5cf//g\\h#i?j\n0x7F.1:80\n[2001:db8::1]:443, unknown\n*/%67*h",
        "//u@Other.example:80/\t../a\n[2001:DB8:0::1%25eth0]:443\n::ffff:198.51.100.1\n/a/",
        "/\\[::1]/a\nxn--bcher-kva.example\nfor=\"a\\\",b\";host=Other.example, proto=http\n/",
    ]
}
