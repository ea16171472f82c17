use proptest::prelude::*;

use super::*;

const LISTEN: &str = "[[listen]]\naddress = \"127.0.0.1:8080\"\nupstream = \"http://127.0.0.1:3000\"\n";
const FULL: &str = r#"# Café
state_dir = "kept"

[[listen]]
address = "[::]:8443"
upstream = "unix:app.sock"
trusted_proxies = ["10.0.0.0/8", "::ffff:192.0.2.0/120"]

[vendors]
acme = "Acme.Example."

[[key]]
subject = "acme.*.*"
public = " 11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo= "

[classes]
anonymous = "60/min"

[timeouts]
header = "3s"

[[rule]]
subject = "acme.crawler.*"
action = "throttle"
rate = "10/sec"
"#;

/// What the file says, or its error, with its folder left out.
fn read(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("edge.toml");
    std::fs::write(&path, bytes).unwrap();
    let tidy = |text: String| text.replace(&format!("{}/", folder.path().display()), "FOLDER/");
    let config = load(&path).map_err(|error| tidy(error.to_string()))?;
    let rules: Vec<_> =
        config.rules.subjects.iter().map(|(pattern, action, _)| format!("{pattern}: {action}")).collect();
    let listeners = Vec::from_iter(config.listeners.iter().map(|it| {
        (it.address, &it.role, it.scheme(), &it.settings.trusted_proxies, it.settings.proxy_protocol, &it.upstreams)
    }));
    let dns = (&config.dns.servers, config.dns.dnssec, &config.dns.trust_anchor);
    let reloaded = (listeners, config.limits, config.timeouts, &config.audit_file, &config.access_log, dns);
    let fixed = (super::FixedSettings::of(&config), &config.admin_socket);
    Ok(tidy(format!("{fixed:?} {reloaded:?} {rules:?} {:?} {:?}", config.classes, config.warnings)))
}

#[test]
fn a_file_is_read_as_people_write_it() {
    let clean = read(FULL).unwrap();
    for part in
        ["acme.example.crawler.*: throttle to 10/s", "FOLDER/kept/admin.sock", "FOLDER/app.sock", "192.0.2.0/24"]
    {
        assert!(clean.contains(part), "{part} is not in {clean}");
    }
    let marked = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect::<Vec<_>>();
    for bytes in [marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(read(bytes).as_ref(), Ok(&clean));
    }
}

#[test]
fn a_mistake_gets_its_file_line_and_fix() {
    let private = "-----BEGIN PRIVATE KEY-----\\nMC4CAQAwBQYDK2VwBCIEIAcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcH\\n-----END PRIVATE KEY-----";
    let key = format!("[[key]]\nsubject = \"a.*.*\"\npublic = \"{private}\"");
    for (addition, line, fix) in [
        ("trusted_proxys = []", 4, "did you mean `trusted_proxies`?"),
        ("trusted_proxies = \"10.0.0.0/8, 10.1.0.0/16\"", 4, "give each network by itself"),
        ("tls.acme = ['*.site.example']", 4, "list each name"),
        ("tls.acme = '192.0.2.1'", 4, "not addresses"),
        ("tls.acme = []", 1, "or names in `acme`"),
        ("[acme]\ndirectory = 'http://ca.example/'", 5, "like https://"),
        ("upstreams.'a.example' = []", 1, "list is empty"),
        ("upstreams = { site.example = 'app:80' }", 4, "a name with a dot in it needs quotes"),
        ("[[dns]]\ndnssec = 'off'", 4, "single brackets"),
        ("[limits]\nsigned_body_mib = '64k'", 5, "not a whole number of MiB"),
        ("[limits]\nconnections = 1.5", 5, "expected a whole number"),
        ("[replay]\nwindow = '5M'", 5, "minutes or months"),
        ("trusted_proxies = [\"10.0.0.0/33\"]", 4, "write one like 10.0.0.0/8"),
        ("tls = { certificate = \"no.crt\", key = \"no.key\" }", 4, "cannot read FOLDER/no.crt"),
        ("[kernel]\nmode = \"requier\"", 5, "did you mean `require`?"),
        ("[kernel]\nanswers_per_second = \"ten\"", 5, "expected a whole number"),
        ("[replay]\nwindow = \"10min\"", 5, "from 1s to 300s"),
        ("mode = \"observe\"", 4, "above the first table"),
        ("[timeouts]\nheader = 10", 5, "write one like 500ms, 30s"),
        ("[classes]\nanonymous = \"10\"", 5, "a rate such as"),
        ("[rule]\nsubject = \"a.*.*\"", 4, "double brackets"),
        ("[[rule]]\nsubject = \"a.*.*\"", 4, "needs `action`"),
        ("[[rule]]\nsubject = \"a.*.*\"\naction = \"throttle\"", 4, "needs a rate"),
        ("[[rule]]\nsubject = \"a.b*.*\"\naction = \"block\"", 5, "whole"),
        ("[vendors]\nacme = \"https://acme.example\"", 5, "write one like acme.example"),
        ("[[key]]\nsubject = \"a.*.*\"\nsecret_file = \"edge.toml\"", 6, "expected a shared secret"),
        ("[[key]]\nsubject = \"a.*.*\"\nrolling = true", 4, "need a `secret_file`"),
        ("[replay]\nsequence_window = 11", 5, "from 1 to 10"),
        ("[[crawler]]\nuser_agent = \"Bot\"\ndomains = []", 4, "at least one of `domains`"),
        ("role = \"smtp\"", 1, "like smtp://"),
        ("client_address = \"proxy\"", 1, "for role = \"smtp\""),
        (&key, 6, "private key"),
        ("[[listen]]\naddress = \":81\"\nupstream = \"http://localhost:81\"", 4, "the listener 0.0.0.0:81 itself"),
        ("[[rule]]\nsubject = \"192.0.2.0/24\"\naction = \"degrade\"", 4, "only be blocked or allowed"),
        (LISTEN, 4, "another [[listen]] has the address"),
    ] {
        let error = read(format!("{LISTEN}{addition}\n")).unwrap_err();
        assert!(error.starts_with(&format!("FOLDER/edge.toml:{line}: ")) && error.contains(fix), "{addition}: {error}");
        assert!(!error.contains("BwcHBwcH"), "{error}");
    }
    assert!(
        read(format!("backend = 'neon'\n{LISTEN}"))
            .unwrap_err()
            .contains("edge.toml:1: on this processor the back end")
    );
    assert!(read("").unwrap_err().contains("add [[listen]]"));
}

#[test]
fn a_rule_for_a_vendor_that_cannot_verify_draws_a_warning() {
    let config = read(format!("{LISTEN}[[rule]]\nsubject = \"acme.example.*\"\naction = \"block\"")).unwrap();
    assert!(config.contains("write it like `acme.example.*.*`"), "{config}");
}

proptest! {
    #![proptest_config(crate::seeded(1500))]

    #[test]
    fn a_damaged_file_is_read_or_gets_one_line_that_names_it(
        edits in prop::collection::vec((0..FULL.len() - 20, 0..4_usize, "[ -~\n\u{1b}é]{0,3}"), 1..4),
    ) {
        let mut bytes = FULL.as_bytes().to_vec();
        for (place, removed, added) in edits {
            bytes.splice(place..place + removed, added.bytes());
        }
        if let Err(error) = read(bytes) {
            prop_assert!(error.starts_with("FOLDER/edge.toml:") && !error.contains(char::is_control), "{}", error);
        }
    }
}

#[test]
fn a_crawler_or_a_log_that_is_probably_not_meant_is_named() {
    for (text, said) in [
        ("[[crawler]]\nuser_agent = 'GPTBot'\npurpose = 'seo'", "edge.toml:4: this replaces GPTBot with its checks"),
        ("[[crawler]]\nuser_agent = 'bot'\nranges = ['10.0.0.1']", "`bot` is also part of the names of Googlebot and "),
        ("[[crawler]]\nuser_agent = 'OwnBot'", "at least one of `domains` or `ranges`"),
        ("[[crawler]]\nuser_agent = 'OwnBot'\nranges = ['10.0.0.256']", "edge.toml:6: \"10.0.0.256\" is not a network"),
        ("[[crawler]]\nuser_agent = 'OwnBot'\nranges = ['http://a.example/']", "begins with https://"),
        ("[crawler]\ncatalogue = 'off'", "`catalogue` goes under [crawlers]"),
        ("[[crawlers]]\nuser_agent = 'OwnBot'", "a crawler goes under [[crawler]]"),
        ("[robots]\ncrawl_delay = true", "`crawl_delay` does nothing"),
        ("[access_log]\nfile = 'absent/log'", "there is no folder FOLDER/absent"),
        ("[audit]\nfile = 'absent/log'", "there is no folder FOLDER/absent"),
        ("[audit]\nfile = '-'", "this is a file named `-`"),
        ("[access_log]\nfile = '.'", "is a folder and not a file"),
        ("[access_log]\nfile = '$LOGS'", "is taken as it stands"),
        ("[admin]\nsocket = 'absent/socket'", "cannot make its admin socket"),
        ("upstreams.'a.example' = 'unix:absent/app.sock'", "there is no folder FOLDER/absent"),
    ] {
        let (Ok(answer) | Err(answer)) = read(format!("{LISTEN}{text}"));
        assert!(answer.contains(said), "{said} is not in {answer}");
    }
    let usual = format!("{LISTEN}[[crawler]]\nuser_agent = 'Googlebot'\ndomains = ['google.com']");
    assert!(read(usual).unwrap().ends_with(" []"));
}

#[test]
fn a_state_folder_that_cannot_be_made_is_named() {
    assert!(read(format!("state_dir = 'edge.toml/state'\n{LISTEN}")).unwrap().contains("edge.toml is not a folder"));
}

#[test]
fn a_value_is_read_in_any_spelling_that_leaves_no_doubt() {
    let usual = read(LISTEN).unwrap();
    for (table, key, plain, others) in [
        ("limits", "header_bytes", "32768", &["'32k'", "'32 KiB'", "'32KB'", "'32768'", "0x8000"][..]),
        ("limits", "key_table_mib", "1024", &["'1G'", "'1024 MiB'", "'1024'"]),
        ("limits", "connections", "10000", &["'10k'", "'10000'", "10_000"]),
        ("kernel", "mode", "'off'", &["'Off'", "' OFF '", "false"]),
        ("kernel", "shut_out", "true", &["'true'", "'Yes'", "'on'"]),
        ("dns", "servers", "['127.0.0.1:53']", &["'127.0.0.1'", "'localhost'"]),
        ("admin", "http", "'127.0.0.1:9464'", &["9464", "'9464'", "'http://localhost:9464/'"]),
        ("fleet", "redis", "['redis://localhost:6379']", &["'localhost:6379'"]),
        ("timeouts", "idle", "'1h'", &["'1H'", "'60 Minutes'"]),
        ("classes", "anonymous", "'600/min'", &["'600r/m'", "'600 per minute'"]),
    ] {
        let with = |value| read(format!("{LISTEN}[{table}]\n{key} = {value}"));
        let expected = with(plain).unwrap();
        assert_ne!(expected, usual, "{key}");
        others.iter().for_each(|other| assert_eq!(with(other).as_ref(), Ok(&expected), "{key} = {other}"));
    }
    let listen = |address, upstream| read(format!("[[listen]]\naddress = {address}\nupstream = {upstream}")).unwrap();
    assert_eq!(listen("8080", "'localhost:3000'"), listen("'0.0.0.0:8080'", "'http://localhost:3000'"));
}

#[test]
fn a_timeout_in_months_keeps_its_meaning_with_a_warning() {
    let with = |time| read(format!("{LISTEN}[timeouts]\nstream = '{time}'")).unwrap();
    let warning = r#"["FOLDER/edge.toml:5: the M in \"1M\" is read as months; for minutes, write `min`"]"#;
    assert_eq!(with("1M").strip_suffix(warning), with("1month").strip_suffix("[]"));
}

#[test]
fn a_line_that_is_not_toml_gets_its_cause() {
    for (line, cause) in [
        ("role = “proxy”", "column 8 has a curly quote (U+201C); type \" in its place"),
        ("role = \"proxy”", "column 14 has a curly quote"),
        ("role = ‘proxy’", "type ' in its place"),
        ("role\u{a0}= \"proxy\" # “quoted”", "column 5 has a no-break space (U+00A0)"),
        ("\u{a0}\u{a0}role = \"proxy\"", "column 1 has a no-break space"),
        ("\u{feff}[dns]", "an invisible character (U+FEFF); remove it"),
        ("hostname = 127.0.0.1:8080", "needs quotes"),
        ("hostname = [::]:443 # all", "needs quotes"),
        ("hostname = http://127.0.0.1:3000", "needs quotes"),
        ("trusted_proxies = [10.0.0.0/8, \"::1\"]", "needs quotes"),
        ("tls = { certificate = /etc/tls.crt, key = \"tls.key\" }", "needs quotes"),
        ("role = \"proxy\";", "no `;` or `,` at its end"),
        ("```", "Markdown"),
        ("role =", "has no value"),
        ("role = 10,000", "no commas"),
        ("// a remark", "a comment begins with #"),
        ("proxy_protocol = False", "in lower case"),
        ("upstream_ca_file = \"certs\\ca.pem\"", "use single quotes"),
        ("role = \"proxy", "has no partner"),
        ("role: proxy", "key = \"value\""),
    ] {
        let error = read(format!("{LISTEN}{line}\n[limits]\n")).unwrap_err();
        assert!(error.starts_with("FOLDER/edge.toml:4: ") && error.contains(cause), "{line}: {error}");
    }
    for (lines, cause) in [
        ("trusted_proxies = [\n  10.0.0.0/8,\n  192.0.2.1\n]", "edge.toml:5: text needs quotes"),
        ("role = proxy\nhostname: a.example", "edge.toml:5: a setting is written as"),
    ] {
        let error = read(format!("{LISTEN}{lines}")).unwrap_err();
        assert!(error.contains(cause), "{lines}: {error}");
    }
}
