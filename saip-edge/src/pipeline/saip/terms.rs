//! What the master key signs beside the request: its MAC address, and its reports of itself.

use saip_policy::Score;
use saip_proto::{Mac, MacBinding, Outcome, PublicKey, SelfReport};
use saip_verify::internal::Candidate;

use super::Saip;
use crate::pipeline::{Hint, Refusal};

impl<'a> Saip<'a> {
    pub(super) async fn check_mac(&self, binding: Option<MacBinding>, master: PublicKey) -> Result<(), Refusal> {
        let cause = match (binding, self.header.mac, self.header.mac_proof) {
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
                match self.case.check(master, true, &self.header.attested_bytes(binding).into(), proof).await? {
                    Some(_) => return Ok(()),
                    None => "`mac_proof` is not the master key's signature over the mac-type, mac, ts and nonce",
                }
            }
        };
        Err(Refusal::new(Outcome::MacInvalid, cause))
    }

    /// The request's self-report, if this key's record has a letter to have broken.
    pub(super) fn report_under(&self, key: &Candidate) -> Option<&'a SelfReport<'a>> {
        self.claim.report.as_ref().filter(|_| key.terms.as_ref().is_some_and(|terms| terms.letter.is_some()))
    }

    pub(super) async fn check_report(
        &self,
        report: &'a SelfReport<'a>,
        master: PublicKey,
    ) -> Result<&'a SelfReport<'a>, Refusal> {
        let (case, now) = (self.case, self.case.now.unix());
        let window = if report.ts > now { case.settings.windows.saip } else { Score::MAX_REPORT_AGE };
        case.check_time("the self-report's ts", report.ts, window)?;
        let forms = report.signed_forms(self.header.nonce);
        for form in &forms {
            if case.check(master, true, &form[..].into(), report.signature).await?.is_some() {
                return Ok(report);
            }
        }
        let cause =
            "self-sig is not the master key's signature over the type, declared, attempted, ts and the request's nonce";
        let expected = forms.first().map(|form| String::from_utf8_lossy(form).into()).unwrap_or_default();
        Err(Refusal::new(Outcome::SigInvalid, cause).with(Hint::SignedString(expected)))
    }
}
