//! The `[[path]]` entries.

use saip_policy::{Limit, PathRule};
use saip_proto::{Class, Paths};
use saip_verify::internal::Vendors;

use super::file;

pub fn rule(entry: file::PathRule, vendors: &Vendors) -> Result<PathRule, &'static str> {
    match &entry {
        file::PathRule { class: None, subjects: None, rate: None, .. } => {
            return Err("a [[path]] needs a `class`, `subjects` or a `rate`");
        }
        file::PathRule { subjects: Some(subjects), .. } if subjects.is_empty() => {
            return Err("`subjects` is empty; name one, or remove it");
        }
        file::PathRule { rate: None, burst, per, .. } if burst.is_some() || per.is_some() => {
            return Err("`burst` and `per` need a `rate`");
        }
        _ => {}
    }
    let (path, host) = (entry.path.unwrap_or("/*".into()), entry.host.map(|host| host.0.0));
    let limit = entry.rate.map(|rate| Limit { rate: rate.0, burst: entry.burst.unwrap_or(rate.0.count()) });
    Ok(PathRule {
        name: format!("{}{path}", host.as_deref().unwrap_or_default()).into(),
        mode: entry.mode,
        host,
        paths: Paths::parse(&path)
            .ok_or("write `path` like \"/mcp/*\", or up to 64 of those with commas between them")?,
        class: entry.class.map_or(Some(Class::Unverified), Class::from_number).ok_or("`class` can be 0, 1, 2 or 3")?,
        subjects: entry.subjects.iter().flatten().map(|pattern| vendors.resolve_pattern(&pattern.0)).collect(),
        limit: limit.map(|limit| (limit, entry.per.unwrap_or_default())),
    })
}
