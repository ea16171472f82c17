//! How one domain name relates to another. All names are in lower case.

use saip_limits::registered_domain;

/// Whether a name is a domain, or lies under it.
pub fn is_within(name: &str, domain: &str) -> bool {
    name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Whether whoever holds `domain` holds `name`. A name under a public suffix is somebody else's.
pub fn is_held_with(name: &str, domain: &str) -> bool {
    is_within(name, domain) && registered_domain(name) == registered_domain(domain)
}

/// Whether a name is the pattern or, for `*.domain`, lies under that.
pub fn matches_pattern(name: &str, pattern: &str) -> bool {
    pattern.strip_prefix('*').map_or(name == pattern, |ending| name.ends_with(ending))
}
