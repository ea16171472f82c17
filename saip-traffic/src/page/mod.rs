//! The page: one HTML document, with no outside resources.

mod about;
mod chart;
mod charts;
mod command;
mod escape;
mod headline;
mod limited;
pub mod numbers;
mod policy;
mod table;
mod tables;
mod times;

use std::fmt::{self, Write};

pub use about::About;
use escape::Escaped;
pub use policy::CONTENT_SECURITY_POLICY;
use policy::{META_POLICY, REFRESH_SCRIPT, STYLE};

use crate::period::Period;

/// The daemon's page. It holds both periods, and the URL's fragment chooses the one that is shown.
pub fn live(hour: &Period<'_>, day: &Period<'_>, about: &About<'_>) -> String {
    let refresh = format!("<script>{REFRESH_SCRIPT}</script>");
    document(about, &refresh, |out| {
        let updated = times::moment(hour.last, 1);
        writeln!(
            out,
            "<header class=\"top\"><div><h1>{}</h1><p>Updated {updated} UTC, and every 30 seconds</p></div>\
             <nav aria-label=\"Period\"><a id=\"show-hour\" href=\"#hour\">Last hour</a>\
             <a id=\"show-day\" href=\"#day\">Last day</a></nav></header>",
            Escaped(about.title)
        )?;
        write_notes(out, about)?;
        limited::write(out, about)?;
        let when_empty = "Requests appear here once they pass through the edge. If you expect some, check that your \
                          clients, or the proxy in front, connect to the address that the edge listens on.";
        View { id: "hour", heading: "Last hour", when_empty }.write(out, hour, about)?;
        View { id: "day", heading: "Last day", when_empty }.write(out, day, about)
    })
}

pub fn log(period: &Period<'_>, about: &About<'_>) -> String {
    let about = &About { has_kernel: false, ..*about };
    document(about, "", |out| {
        write!(out, "<header class=\"top\"><div><h1>{}</h1>", Escaped(about.title))?;
        if !period.bars.is_empty() {
            write!(out, "<p>From {} to {} UTC</p>", times::moment(period.first, 1), times::moment(period.last, 1))?;
        }
        writeln!(out, "</div></header>")?;
        write_notes(out, about)?;
        let when_empty = "No line could be read as a request. Check that this is an access log, in the combined \
                          format or in the JSON of Caddy or saip-edge.";
        View { id: "log", heading: "The whole log", when_empty }.write(out, period, about)
    })
}

fn document(about: &About<'_>, refresh: &str, write_body: impl FnOnce(&mut String) -> fmt::Result) -> String {
    // The empty icon keeps the browser from asking for /favicon.ico.
    let mut out = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{META_POLICY}\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">{refresh}\
         <link rel=\"icon\" href=\"data:,\"><title>{}</title>\n<style>{STYLE}</style></head>\n<body><main>",
        Escaped(about.title)
    );
    write_body(&mut out).expect("writing to a string cannot fail");
    out + "</main><footer><p>Times are in UTC. Click a command to select it. Its rate is at most half of the row's \
           average, so adjust it to what you want to allow.</p><p>Totals and the rows of crawlers and purposes are \
           exact. The other tables keep only the busiest callers, so their counts can be too low when there are \
           many.</p></footer></body></html>\n"
}

fn write_notes(out: &mut String, about: &About<'_>) -> fmt::Result {
    about.notes.iter().try_for_each(|note| writeln!(out, "<p class=\"note\" role=\"note\">{}</p>", Escaped(note)))
}

/// The part of the page that shows one period.
struct View {
    id: &'static str,
    heading: &'static str,
    when_empty: &'static str,
}

impl View {
    fn write(&self, out: &mut String, period: &Period<'_>, about: &About<'_>) -> fmt::Result {
        let Self { id, heading, when_empty } = self;
        writeln!(out, "<section class=\"view\" id=\"{id}\"><h2>{heading}</h2>")?;
        if period.tally.is_empty() {
            writeln!(out, "<div class=\"empty\"><h3>No requests in this period</h3><p>{when_empty}</p></div>")?;
        } else {
            headline::write(out, &period.tally.totals, about)?;
            charts::write(out, period, about)?;
            tables::write(out, period, about)?;
        }
        writeln!(out, "</section>")
    }
}
