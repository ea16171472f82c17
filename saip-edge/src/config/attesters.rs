//! The `[[attester]]` entries.

use saip_policy::{ClassLimit, PathRule};
use saip_proto::Class;
use saip_verify::internal::Attester;
use toml::Spanned;

use super::error::{Checked, Source};
use super::file;

/// Their challenges fit in the 4 KiB in which nginx reads the head of an answer.
const MAX_ATTESTERS: usize = 4;

pub fn check(
    entries: Vec<Spanned<file::Attester>>,
    classes: &file::Classes,
    paths: &[PathRule],
    source: &Source,
) -> Checked<Vec<Attester>> {
    let is_needed = classes.anonymous.0 == ClassLimit::Reject
        || paths.iter().any(|rule| rule.class > Class::Anonymous && rule.class < Class::Verified);
    let mut attesters = Vec::new();
    for entry in entries {
        let (span, attester) = (entry.span(), entry.into_inner().issuer.0);
        if attesters.contains(&attester) {
            return Err(source.error(span, format!("the issuer {} is given twice; remove one", attester.issuer)));
        }
        if attesters.len() == MAX_ATTESTERS {
            return Err(source.error(span, format!("there can be at most {MAX_ATTESTERS} attesters")));
        }
        if attesters.is_empty() && (!is_needed || classes.partial.0 == ClassLimit::Reject) {
            let fix = "serve `classes.partial`, and give a [[path]] `class = 2` or reject `classes.anonymous`";
            source.warn(span, format!("no request is ever challenged for a token; {fix}"));
        }
        attesters.push(attester);
    }
    Ok(attesters)
}
