//! A few fields of an X.509 certificate. webpki shows none of its dates, and cannot read version 1.

use std::time::{Duration, UNIX_EPOCH};

use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
use der::{Decode, Reader, SliceReader, Tag, Tagged};

const NOTICE: Duration = Duration::from_hours(14 * 24);

pub struct Certificate<'a> {
    pub is_version_1: bool,
    /// The whole SubjectPublicKeyInfo.
    pub public_key: &'a [u8],
    /// Since the Unix epoch.
    pub not_before: Duration,
    pub not_after: Duration,
}

impl<'a> Certificate<'a> {
    /// RFC 5280, section 4.1.
    pub fn parse(bytes: &'a [u8]) -> der::Result<Self> {
        let inside = |sequence: AnyRef<'a>| SliceReader::new(sequence.value());
        let mut fields = inside(inside(AnyRef::from_der(bytes)?)?.decode()?)?;
        // Only later versions have a field before the serial number.
        let is_version_1 = fields.decode::<AnyRef<'_>>()?.tag() == Tag::Integer;
        let _serial = if is_version_1 { &[] } else { fields.tlv_bytes()? };
        let (_algorithm, _issuer) = (fields.tlv_bytes()?, fields.tlv_bytes()?);
        let mut validity = inside(fields.decode()?)?;
        let (not_before, not_after) = (time(validity.decode()?)?, time(validity.decode()?)?);
        let (_subject, public_key) = (fields.tlv_bytes()?, fields.tlv_bytes()?);
        Ok(Self { is_version_1, public_key, not_before, not_after })
    }

    /// `now` is since the Unix epoch.
    pub(crate) fn is_in_date(&self, now: Duration) -> bool {
        (self.not_before..=self.not_after).contains(&now)
    }

    /// What is wrong with its dates, or soon will be. `now` is since the Unix epoch.
    pub fn lapse(&self, now: Duration) -> Option<String> {
        let date = |time| humantime::format_rfc3339_seconds(UNIX_EPOCH + time);
        // ACME clients renew with a third of the lifetime left, so with less than a quarter a renewal is overdue.
        let notice = NOTICE.min(self.not_after.saturating_sub(self.not_before) / 4);
        match self.not_after.checked_sub(now) {
            None => Some(format!("expired on {}", date(self.not_after))),
            Some(_) if now < self.not_before => Some(format!("is not valid until {}", date(self.not_before))),
            Some(left) => (left < notice).then(|| format!("expires on {}", date(self.not_after))),
        }
    }
}

fn time(field: AnyRef<'_>) -> der::Result<Duration> {
    match field.tag() {
        Tag::UtcTime => field.decode_as().map(|time: UtcTime| time.to_unix_duration()),
        _ => field.decode_as().map(|time: GeneralizedTime| time.to_unix_duration()),
    }
}
