//! The table of those who are being limited just now.

use std::fmt::{self, Write};

use super::About;
use super::escape::Escaped;

const MAX_ROWS: usize = 20;

/// Writes nothing if there are none.
pub fn write(out: &mut String, about: &About<'_>) -> fmt::Result {
    if about.limited.is_empty() {
        return Ok(());
    }
    let (title, count) = ("Limited now", about.limited.len());
    write!(
        out,
        "<section class=\"table limited\"><header><h3>{title}</h3><p>Their dropped requests and connections are in no \
         other table. This shows {} of {count}.</p></header>\
         <div class=\"scroll\" tabindex=\"0\" role=\"group\" aria-label=\"{title}\"><table aria-label=\"{title}\"><thead>\
         <tr><th scope=\"col\">Address</th><th scope=\"col\">Measure</th><th scope=\"col\">Cause</th></tr></thead><tbody>",
        count.min(MAX_ROWS)
    )?;
    for row in about.limited.iter().take(MAX_ROWS) {
        let [network, measure, cause] = row.each_ref().map(Escaped);
        writeln!(out, "<tr><th scope=\"row\">{network}</th><td>{measure}</td><td>{cause}</td></tr>")?;
    }
    writeln!(out, "</tbody></table></div></section>")
}
