//! Keeps the meaning of `M` in the settings that have always read it as months.

use std::ops::Range;

use saip_input::DurationError;
use toml::de::{DeTable, DeValue};

/// Replaces each such `M` with `months`, and gives a warning for it. Anywhere else it is an error.
pub fn spell_out(root: &mut DeTable<'_>) -> Vec<(Range<usize>, String)> {
    let mut warnings = Vec::new();
    for (name, table) in root.iter_mut() {
        let DeValue::Table(table) = table.get_mut() else { continue };
        for (key, value) in table.iter_mut() {
            let (span, setting) = (value.span(), (&**name.get_ref(), &**key.get_ref()));
            if let ("timeouts", _) | ("fleet", "timeout") | ("web_bot_auth", "max_lifetime") = setting
                && let DeValue::String(text) = value.get_mut()
                && let Err(DurationError::MinutesOrMonths(_)) = saip_input::duration(text)
                && humantime::parse_duration(text).is_ok()
            {
                warnings.push((span, format!("the M in {text:?} is read as months; for minutes, write `min`")));
                *text = text.replace('M', "months").into();
            }
        }
    }
    warnings
}
