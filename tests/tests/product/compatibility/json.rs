//! Compares this build's JSON with the release's. New fields break no reader, so they are allowed.

use std::mem::discriminant;

use serde_json::Value;

use super::site::text;

#[track_caller]
pub fn released(name: &str) -> Value {
    serde_json::from_str(&text(name)).unwrap()
}

/// Each released field is there, with the same value.
#[track_caller]
pub fn assert_keeps_values(released: &Value, current: &Value) {
    let lost = lost_fields(released, current, &|old, new| old == new);
    assert!(lost.is_empty(), "{lost:?} of {released} differ in {current}");
}

/// Each released field is there, with the same type. A null says nothing of its type.
#[track_caller]
pub fn assert_keeps_types(released: &Value, current: &Value) {
    let lost = lost_fields(released, current, &|old, new| old.is_null() || discriminant(old) == discriminant(new));
    assert!(lost.is_empty(), "{lost:?} of {released} differ in {current}");
}

/// Of a list, only the first element is compared.
fn lost_fields(released: &Value, current: &Value, is_kept: &dyn Fn(&Value, &Value) -> bool) -> Vec<String> {
    let lost_under = |name: &str, old, new: Option<&Value>| match new {
        Some(new) => lost_fields(old, new, is_kept).iter().map(|rest| format!("/{name}{rest}")).collect(),
        None => vec![format!("/{name}")],
    };
    match released {
        Value::Object(fields) if current.is_object() => {
            fields.iter().flat_map(|(name, old)| lost_under(name, old, current.get(name))).collect()
        }
        Value::Array(list) if !list.is_empty() => lost_under("0", &list[0], current.get(0)),
        _ if is_kept(released, current) => Vec::new(),
        _ => vec![String::new()],
    }
}
