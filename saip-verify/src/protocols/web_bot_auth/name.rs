//! The subjects that a Web Bot Auth signature stands for.

use saip_proto::web_bot_auth::{Claim, TAG};
use saip_proto::{Pattern, Subject};

use crate::name::Name;
use crate::settings::Settings;

/// The vendor of a signature that names no directory, and whose key is not pinned.
const NO_VENDOR: &str = "-";
const MAX_INSTANCE_LEN: usize = 64;

/// That of its pinned key, or else of its directory. `key_id` is the key's thumbprint, once that is known.
pub fn of(claim: &Claim, key_id: &str, settings: &Settings) -> Name {
    // A `kid` must not be read as more than an instance.
    let plain = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
    let mut instance = String::with_capacity(MAX_INSTANCE_LEN);
    instance.extend(key_id.chars().take(MAX_INSTANCE_LEN).map(plain));
    let vendor = claim.directory.as_ref().map(|url| url.vendor());
    let mut subject = Subject { vendor: vendor.as_deref().unwrap_or(NO_VENDOR), kind: TAG, instance: &instance };
    if let Some((pattern, _)) = settings.pinned.by_thumbprint(key_id, subject.vendor) {
        let Subject { vendor, kind, instance } = pattern.fields();
        let [kind, instance] = [(kind, subject.kind), (instance, subject.instance)]
            .map(|(given, own)| if given == Pattern::ANY { own } else { given });
        subject = Subject { vendor, kind, instance };
    }
    Name::new(&settings.vendors.name(subject), &settings.vendors)
}

/// A directory at another URL or port is a vendor of its own, and restrictions on its host still bind it.
pub fn aliases(claim: &Claim, name: &Name) -> Vec<Pattern> {
    let Some(url) = claim.directory.as_ref().filter(|url| !url.is_well_known() || url.port != 443) else {
        return Vec::new();
    };
    let mut hosts = vec![url.authority(), url.host.clone()];
    hosts.dedup();
    hosts.retain(|host| host != name.subject().vendor);
    hosts.iter().map(|vendor| Pattern::from_fields(Subject { vendor, ..name.subject() })).collect()
}
