//! The `[[path]]` entries.

use saip_policy::{Limit, PathRule};
use saip_proto::{Class, Paths};
use saip_verify::internal::{Pinned, Vendors};
use toml::Spanned;

use super::error::{Checked, Source};
use super::file;
use super::subject_warning::subject_warning;

pub fn check(
    entries: Vec<Spanned<file::PathRule>>,
    vendors: &Vendors,
    pinned: &Pinned,
    source: &Source,
) -> Checked<Vec<PathRule>> {
    let mut all = Vec::new();
    for entry in entries {
        let (span, entry) = (entry.span(), entry.into_inner());
        all.extend(rules(&entry, vendors).map_err(|message| source.error(span.clone(), message))?);
        let globs = entry.path.iter().flatten().flat_map(|list| list.split(',')).filter_map(glob_warning);
        let subjects = entry.subjects.iter().flatten().filter_map(|typed| subject_warning(&typed.0, vendors, pinned));
        let hosts = entry.host.iter().flatten().filter_map(|host| host.0.warning());
        let is_idle = matches!(entry, file::PathRule { class: Some(1), subjects: None, rate: None, .. });
        let class = is_idle.then(|| "class 1 is the lowest, so this entry refuses nothing".into());
        globs.chain(subjects).chain(hosts).chain(class).for_each(|warning| source.warn(span.clone(), warning));
    }
    Ok(all)
}

/// One for each host.
fn rules(entry: &file::PathRule, vendors: &Vendors) -> Result<Vec<PathRule>, &'static str> {
    match entry {
        file::PathRule { class: None, subjects: None, rate: None, .. } => {
            return Err("a [[path]] needs a `class`, `subjects` or a `rate`");
        }
        file::PathRule { subjects: Some(subjects), .. } if subjects.is_empty() => {
            return Err("`subjects` is empty; name one, or remove it");
        }
        file::PathRule { host: Some(hosts), .. } if hosts.is_empty() => {
            return Err("`host` is empty; name one, or remove it");
        }
        file::PathRule { rate: None, burst, per, .. } if burst.is_some() || per.is_some() => {
            return Err("`burst` and `per` need a `rate`");
        }
        _ => {}
    }
    let path = entry.path.as_ref().map_or("/*".into(), |list| list.join(","));
    let limit = entry.rate.map(|typed| Limit { burst: entry.burst.unwrap_or(typed.0.burst), ..typed.0 });
    let rule = PathRule {
        name: path.as_str().into(),
        mode: entry.mode,
        host: None,
        paths: Paths::parse(&path).ok_or("write `path` like \"/mcp/*\", or as a list of up to 64 of those")?,
        class: entry.class.map_or(Some(Class::Unverified), Class::from_number).ok_or("`class` can be 0, 1, 2 or 3")?,
        subjects: entry.subjects.iter().flatten().map(|pattern| vendors.resolve_pattern(&pattern.0)).collect(),
        limit: limit.map(|limit| (limit, entry.per.unwrap_or_default())),
    };
    let Some(hosts) = &entry.host else { return Ok(vec![rule]) };
    let on =
        |host: &String| PathRule { name: format!("{host}{path}").into(), host: Some(host.clone()), ..rule.clone() };
    Ok(hosts.iter().map(|host| on(&host.0.0)).collect())
}

/// A warning if a glob is written in some other language, so that it does not cover the paths that were meant.
fn glob_warning(glob: &str) -> Option<String> {
    let glob = glob.trim();
    // `/.*` and `*/.*` are how one names hidden files.
    let ends_as_regex = glob.strip_suffix("/.*").is_some_and(|folder| !folder.is_empty() && !folder.ends_with('*'));
    let cause = match glob {
        _ if glob.contains(['?', '#']) => "a path is matched without its query",
        _ if glob.contains(['|', '^', '$', '[', '{', '\\'])
            || glob.contains("/:")
            || glob.contains("(.")
            || ends_as_regex =>
        {
            "only `*` stands for other text"
        }
        _ if glob.contains(" /") || glob.contains(";/") => "several paths go in a list",
        _ if glob.contains("//") || glob.split('/').any(|segment| [".", ".."].contains(&segment)) => {
            "write it without doubled slashes, `.` and `..`, as a site would read it"
        }
        _ => return None,
    };
    Some(format!("the path `{glob}` is looked for as it stands; {cause}"))
}
