use proptest::prelude::*;
use saip_proto::{AgentId, PublicKey, Record, RecordError, RecordName};

use crate::{mutate, seeded};

const KEY: &str = "KJBXqvXtim1j2AsOKCATyeaPc4uIEwyvGrnJ12dkk3c";

fn parse(text: &str) -> Option<Result<Record, RecordError>> {
    Record::parse(text.replace("KEY", KEY).as_bytes())
}

#[test]
fn other_txt_records_are_not_saip_records() {
    for text in ["", "v=spf1 -all", "v=saip10; pk=KEY", "pk=KEY; v=saip1"] {
        assert_eq!(parse(text), None, "{text}");
    }
}

#[test]
fn a_semicolon_in_parentheses_belongs_to_the_value() {
    let record = parse("v=saip1; aloi-ua=Bot (compatible; exp=1; pk=x); pk = KEY= ;").unwrap().unwrap();
    assert_eq!((&record.keys[..], record.expires), (&[KEY.parse().unwrap()][..], None));
    assert_eq!(record.letter.unwrap().user_agent(), Some("Bot (compatible; exp=1; pk=x)"));
}

#[test]
fn a_parenthesis_that_never_closes_hides_no_tag() {
    for tags in ["aloi-ua=Bot (a; b; exp=1", "note=(a) ((b); ip=192.0.2.1"] {
        assert_eq!(parse(&format!("v=saip1; pk=KEY; {tags}")), Some(Err(RecordError::Parenthesis)), "{tags}");
    }
    let record = parse("v=saip1; pk=KEY; aloi-ua=Bot (a; b=c) (d; e").unwrap().unwrap();
    assert_eq!(record.letter.unwrap().user_agent(), Some("Bot (a; b=c) (d; e"));
}

#[test]
fn a_broken_record_names_its_fault() {
    assert_eq!(parse("v=saip1; pk=short"), Some(Err(RecordError::Key)));
    assert_eq!(parse("v=saip1; pk=KEY; exp=2030-01-01"), Some(Err(RecordError::Expiry)));
    assert_eq!(parse("v=saip1; pk=KEY; exp=1; exp=2"), Some(Err(RecordError::Expiry)));
    assert_eq!(parse("v=saip1; pk=KEY; exp 1"), Some(Err(RecordError::Tag)));
    for (tags, fault) in [
        ("ip=192.0.2.0/33", "`ip`"),
        ("asn=1,x", "`asn`"),
        ("kv=a b", "`kv`"),
        ("mac=02:00:00:00:00:01", "`mac-type`"),
        ("mac=02:00; mac-type=real", "`mac`"),
        ("aloi-rate=fast", "`aloi-rate`"),
        ("aloi=a; aloi=b", "once"),
        ("aloi-expires=soon", "`aloi-expires`"),
    ] {
        let error = parse(&format!("v=saip1; pk=KEY; {tags}")).unwrap().unwrap_err().to_string();
        assert!(error.contains(fault), "{tags}: {error}");
    }
}

#[test]
fn names_exist_only_where_dns_can_hold_them() {
    let names = |id: &str| {
        let places = [RecordName::TypeAndInstance, RecordName::Instance, RecordName::Vendor];
        places.iter().filter_map(|place| place.of(AgentId::parse(id).unwrap().subject())).collect::<Vec<_>>()
    };
    assert_eq!(names("a.example.t.i"), ["t-i._saip.a.example.", "i._saip.a.example.", "_saip.a.example."]);
    assert_eq!(names(&format!("a.example.t.{}", "i".repeat(64))), ["_saip.a.example."]);
    assert!(names("acme.crawler.x").is_empty());
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_written_record_reads_back(keys in prop::collection::vec(any::<[u8; 32]>(), 0..4), expires in any::<Option<u64>>()) {
        let mut record = Record::default();
        (record.keys, record.expires) = (keys.into_iter().map(PublicKey::from_bytes).collect(), expires);
        prop_assert_eq!(Record::parse(record.to_string().as_bytes()), Some(Ok(record)));
    }

    #[test]
    fn a_damaged_record_never_gains_a_key(edits in prop::collection::vec(any::<(usize, u8, u8)>(), 1..5)) {
        if let Some(Ok(record)) = Record::parse(&mutate(format!("v=saip1; pk={KEY}; exp=5; x=(a; b)").as_bytes(), &edits)) {
            prop_assert!(record.keys.len() <= 1);
        }
    }
}
