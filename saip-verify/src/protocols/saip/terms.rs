//! What the master key signs beside the request: its MAC address, and its reports of itself.

use saip_proto::{Mac, MacBinding, Outcome, PublicKey, SelfReport};

use super::attempt::Attempt;
use crate::failure::{Failure, Hint};
use crate::keys::Candidate;

/// How old a self-report may be, in seconds. Its point is held for a day, so that it cannot count twice.
pub const MAX_REPORT_AGE: u64 = 23 * 3600;

pub async fn check_mac(attempt: &Attempt<'_>, binding: Option<MacBinding>, master: PublicKey) -> Result<(), Failure> {
    let check = attempt.check;
    let cause = match (binding, attempt.header.mac, attempt.header.mac_proof) {
        (None, None, _) => return Ok(()),
        (None, Some(_), _) => "the header has a `mac`, and the key's record has none",
        (Some(_), None, _) | (Some(_), _, None) => {
            "the key's record has a `mac`, so the header needs `mac` and `mac_proof`"
        }
        (Some(binding), Some(sent), _) if sent != binding.mac() => "`mac` is not the one in the key's record",
        (Some(MacBinding::Virtual(mac)), ..) if mac != Mac::of_key(&master) => {
            "the record's virtual `mac` is not the one that its key gives"
        }
        (Some(binding), _, Some(proof)) => {
            match check.verify(master, true, &attempt.header.attested_bytes(binding).into(), proof).await? {
                Some(_) => return Ok(()),
                None => "`mac_proof` is not the master key's signature over the mac-type, mac, ts and nonce",
            }
        }
    };
    Err(Failure::new(Outcome::MacInvalid, cause))
}

/// The request's self-report, if this key's record has a letter to have broken.
pub fn report_under<'a>(attempt: &Attempt<'a>, key: &Candidate) -> Option<&'a SelfReport<'a>> {
    attempt.fields.report.as_ref().filter(|_| key.terms.as_ref().is_some_and(|terms| terms.letter.is_some()))
}

pub async fn check_report<'a>(
    attempt: &Attempt<'a>,
    report: &'a SelfReport<'a>,
    master: PublicKey,
) -> Result<&'a SelfReport<'a>, Failure> {
    let check = attempt.check;
    let now = check.now();
    let window = if report.ts > now { check.settings.windows.saip } else { MAX_REPORT_AGE };
    check.require_time("the self-report's ts", report.ts, window)?;
    let forms = report.signed_forms(attempt.header.nonce);
    for form in &forms {
        if check.verify(master, true, &form[..].into(), report.signature).await?.is_some() {
            return Ok(report);
        }
    }
    let cause =
        "self-sig is not the master key's signature over the type, declared, attempted, ts and the request's nonce";
    let expected = forms.first().map(|form| String::from_utf8_lossy(form).into()).unwrap_or_default();
    Err(Failure::new(Outcome::SigInvalid, cause).with(Hint::SignedString(expected)))
}
