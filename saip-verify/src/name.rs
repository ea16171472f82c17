//! The one name of a claimed identity.

use saip_proto::Subject;

use crate::vendors::Vendors;

/// An id as it was sent, the subject that rules and counters know it as, and how that is reported.
#[derive(Clone, PartialEq, Eq)]
pub struct Name {
    /// The id, the subject's three fields and the reported name, one after the other.
    text: String,
    ends: [usize; 4],
    has_short_vendor: bool,
}

impl Name {
    /// Only an instance may have capitals, as a key's thumbprint does. They are reported, and otherwise ignored.
    pub fn new(id: &str, vendors: &Vendors) -> Self {
        let sent = Subject::split(id);
        let subject = vendors.resolve(sent);
        let mut text = String::with_capacity(3 * id.len() + 2 * subject.vendor.len());
        let ends = [id, subject.vendor, subject.kind, subject.instance].map(|part| {
            text.push_str(part);
            text.len()
        });
        for end in [ends[0], ends[3]] {
            text[end - subject.instance.len()..end].make_ascii_lowercase();
        }
        vendors.write_name(subject, &mut text);
        Self { text, ends, has_short_vendor: sent.domain().is_none() }
    }

    /// As the kernel sees it, and as its nonces are remembered.
    pub fn id(&self) -> &str {
        &self.text[..self.ends[0]]
    }

    /// With a short vendor's domain in its place.
    pub fn subject(&self) -> Subject<'_> {
        let [vendor, kind, instance] = [0, 1, 2].map(|field| &self.text[self.ends[field]..self.ends[field + 1]]);
        Subject { vendor, kind, instance }
    }

    /// The subject that the id stands for under `vendors`, if that has become another since it was named.
    pub fn renamed<'a>(&'a self, vendors: &'a Vendors) -> Option<Subject<'a>> {
        let now = self.has_short_vendor.then(|| vendors.resolve(Subject::split(self.id())))?;
        (now.vendor != self.subject().vendor).then_some(now)
    }

    /// The host that the vendor speaks for. A key set at another URL of a host, which any of its users may have put
    /// there, speaks for none.
    pub(crate) fn host(&self) -> Option<&str> {
        let vendor = Some(self.subject().vendor).filter(|vendor| !vendor.contains('/'))?;
        Some(vendor.rsplit_once(':').map_or(vendor, |(host, _)| host))
    }

    pub fn reported(&self) -> &str {
        &self.text[self.ends[3]..]
    }
}

impl std::fmt::Debug for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.reported().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_its_vendors_domain_and_keeps_capitals_only_for_reports() {
        let mut vendors = Vendors::default();
        vendors.insert("acme".into(), "acme.example".into());
        let name = Name::new("acme.web-bot-auth.AbC", &vendors);
        assert_eq!((name.id(), name.reported()), ("acme.web-bot-auth.abc", "acme.example.web-bot-auth.AbC"));
        assert_eq!(name.subject(), Subject { vendor: "acme.example", kind: "web-bot-auth", instance: "abc" });
        assert_eq!(Name::new("backup-001", &vendors).subject(), Subject::split("backup-001"));
    }
}
