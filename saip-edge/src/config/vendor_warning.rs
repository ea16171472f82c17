//! Catches a pattern that was probably meant to name a whole domain.

use saip_proto::Pattern;
use saip_verify::internal::Pinned;

/// A warning if no agent can ever verify under this pattern's vendor.
pub fn vendor_warning(pattern: &Pattern, pinned: &Pinned) -> Option<String> {
    let fields = pattern.fields();
    if fields.domain().is_some()
        || fields.vendor.contains(':')
        || fields.vendor == Pattern::ANY
        || pinned.has_vendor(fields.vendor)
    {
        return None;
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
