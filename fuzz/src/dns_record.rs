//! Round trips of SAIP's and ApertoID's TXT records, and letters of intent against a plain glob matcher.

use saip_proto::apertoid::{self, Declaration, Rollover};
use saip_proto::{Letter, PathReadings, Record, Violation};
use sha2::{Digest, Sha256};

use crate::reference::{glob, glob_matches, globs};
use crate::signing::{NOW, key};

/// The input is a record, then perhaps a zero byte and a request target.
pub fn check(input: &[u8]) -> bool {
    let (text, target) =
        input.iter().rposition(|byte| *byte == 0).map_or((input, &b"/"[..]), |end| (&input[..end], &input[end + 1..]));
    let (saip, apertoid) = (Record::parse(text), apertoid::Record::parse(text));
    assert!(saip.is_none() || apertoid.is_none(), "one record belongs to two protocols");
    match (saip, apertoid) {
        (Some(Ok(record)), _) => {
            let with_broken_tag = Record::parse(&[text, b"; exp=never"].concat());
            assert!(matches!(with_broken_tag, Some(Err(_))), "a tag that is added to the record is not read");
            saip_record(&record, &String::from_utf8_lossy(target));
        }
        (_, Some(record)) => apertoid_record(&record, text),
        _ => return false,
    }
    true
}

fn saip_record(record: &Record, target: &str) {
    // A key file keeps its record in this form, and the agent hashes the letter that it reads from there.
    if can_be_written(record) {
        let written = record.to_string();
        assert_eq!(Record::parse(written.as_bytes()), Some(Ok(record.clone())), "{written:?}");
    }
    let Some(letter) = &record.letter else { return };
    let tags: Vec<_> = letter.tags().map(|(name, value)| format!("{name}={value}")).collect();
    assert_eq!(letter.hash()[..], Sha256::digest(tags.join(";"))[..]);
    if target.len() <= 256 {
        assert_eq!(letter.check_path(target).map(|breach| breach.violation()), violation(letter, target));
    }
}

/// The signer refuses a value that leaves a parenthesis open, since that can only be a record's last.
pub(crate) fn can_be_written(record: &Record) -> bool {
    let depth = |depth: usize, byte| match byte {
        b'(' => depth + 1,
        b')' => depth.saturating_sub(1),
        _ => depth,
    };
    let mut letter = record.letter.iter().flat_map(Letter::tags);
    !record.registries.iter().any(|host| host.contains(['(', ')']))
        && letter.all(|(name, value)| name.bytes().chain(value.bytes()).fold(0, depth) == 0)
}

fn violation(letter: &Letter, target: &str) -> Option<Violation> {
    let tag = |wanted| letter.tags().find(|(name, _)| *name == wanted).map(|(_, value)| value);
    let readings = PathReadings::of(target);
    // Too many readings could be any path.
    let any_reading =
        |offends: &dyn Fn(&[u8]) -> bool| readings.all().is_none_or(|all| all.iter().any(|it| offends(it)));
    let is_under = |folder: &str, path: &[u8]| {
        glob_matches(&glob(folder), path) || glob_matches(&glob(&format!("{}/*", folder.trim_end_matches('/'))), path)
    };
    if tag("aloi-exclude").is_some_and(|list| any_reading(&|path| globs(list).any(|folder| is_under(folder, path)))) {
        return Some(Violation::ExclusionBreach);
    }
    let scope = tag("aloi-scope")?;
    any_reading(&|path| !globs(scope).any(|it| glob_matches(&glob(it), path))).then_some(Violation::ScopeExceeded)
}

fn apertoid_record(record: &apertoid::Record, text: &[u8]) {
    let revoked = apertoid::Record::parse(&[text, b"; status=revoked"].concat());
    assert_eq!(revoked, Some(apertoid::Record::Revoked), "a fault keeps a revocation from holding");
    let written = match record {
        apertoid::Record::Declaration(declaration) => declaration.to_string(),
        apertoid::Record::Include(name) => format!("v=APERTOID1; include={name}."),
        apertoid::Record::Policy(policy) => format!("v=APERTOID1; p={policy:?}"),
        apertoid::Record::Revoked | apertoid::Record::Broken(_) => return,
    };
    assert_eq!(apertoid::Record::parse(written.as_bytes()).as_ref(), Some(record), "{written:?}");
}

/// Records with every tag.
pub fn seeds() -> Vec<String> {
    let public = key().public_key();
    let rollover = Some(Rollover::sign(&key(), &public));
    vec![
        Record::for_key(public).to_string(),
        format!("v=saip1; pk={public}; exp={NOW}; kv=v2; re=Registry.example,b.example; re-key={public}; other=1;"),
        "v=saip1; ip=192.0.2.0/24, 2001:db8::1,::ffff:192.0.2.0/120; asn=AS64500,64501".into(),
        "v=saip1; mac=02:00:5e:10:00:01; mac-type=virtual; aloi=crawl; aloi-ua=Bot/1 (a; b); aloi-rate=10/sec".into(),
        "v=saip1; aloi-scope=/a/*,/*.%68tml; aloi-exclude=/a/b/,/c*d; aloi-expires=9\0/a/x/../b;c/%2e?d".into(),
        Declaration { url: "https://acme.example/bot".into(), key: Some(public), expires: Some(NOW), rollover }
            .to_string(),
        "v=APERTOID1; p=reject; rua=mailto:a@acme.example".into(),
        "V = APERTOID1; include=Bot._apertoid.acme.example.; type=ai".into(),
        "v=APERTOID1; status=revoked".into(),
    ]
}
