//! Catches a pattern that is valid, and does not match whom it was probably meant for.

use std::net::Ipv4Addr;

use saip_input::{MisplacedDomain, can_be_owned};
use saip_proto::Pattern;
use saip_verify::internal::{Pinned, Vendors};

/// The length of a SHA-256 hash in base64url.
const THUMBPRINT_LEN: usize = 43;

/// `typed` is the pattern before its vendor is resolved.
pub fn subject_warning(typed: &Pattern, vendors: &Vendors, pinned: &Pinned) -> Option<String> {
    misspelling(typed).or_else(|| unknown_vendor(&vendors.resolve_pattern(typed), pinned))
}

/// The mistakes that show in the pattern alone.
pub fn misspelling(typed: &Pattern) -> Option<String> {
    let fields = typed.fields();
    if let Some(mistake) = saip_policy::pattern_mistake(typed) {
        return Some(mistake);
    }
    let advice = match MisplacedDomain::in_subject(fields) {
        Some(MisplacedDomain { domain, rest }) => match (domain.trim_start_matches("*."), rest.as_deref()) {
            (ending, _) if !ending.contains('.') => "No pattern covers a whole top-level domain".into(),
            (domain, None | Some(Pattern::ANY)) => format!("For a whole domain, write it like `{domain}.*.*`"),
            (domain, Some(kind)) => format!("For a type of agent under {domain}, write it like `{domain}.{kind}.*`"),
        },
        None if fields.kind == "web-bot-auth" && ![1, THUMBPRINT_LEN].contains(&fields.instance.len()) => {
            format!(
                "A Web Bot Auth instance is a key's thumbprint; for all keys, write `{}.web-bot-auth.*`",
                fields.vendor
            )
        }
        None if fields.vendor.ends_with('/') => "For a whole host, leave out the `/` that follows it".into(),
        None => return None,
    };
    Some(format!("`{typed}` is read as {}. {advice}", typed.describe()))
}

/// A warning if no agent can ever verify under this pattern's vendor.
fn unknown_vendor(pattern: &Pattern, pinned: &Pinned) -> Option<String> {
    let fields = pattern.fields();
    if fields.vendor.contains(':') || fields.vendor == Pattern::ANY || pinned.has_vendor(fields.vendor) {
        return None;
    }
    if let Some(domain) = fields.domain() {
        return (!can_be_owned(domain) && domain.parse::<Ipv4Addr>().is_err()).then(|| {
            let fix = "The last two labels are the type and the instance, and all before them is the domain";
            format!("`{pattern}` is read as {}, and nobody can own the domain `{domain}`. {fix}", pattern.describe())
        });
    }
    let labels: Vec<_> = [fields.vendor, fields.kind, fields.instance]
        .into_iter()
        .filter(|label| !["", Pattern::ANY].contains(label))
        .collect();
    let likely = match labels[..] {
        [vendor] => format!("`{vendor}.com.*.*`"),
        [_, _, _] => format!("`{0}.*.*`; for one of its types, like `{0}.*`", labels.join(".")),
        _ => format!("`{}.*.*`", labels.join(".")),
    };
    Some(format!(
        "`{pattern}` is read as {}, and the short vendor `{}` has no domain or key. For a whole domain, write it like {likely}",
        pattern.describe(),
        fields.vendor,
    ))
}
