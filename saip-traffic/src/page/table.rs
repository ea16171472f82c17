//! Writes a table in which each row has a name, its counts and a command.

use std::fmt::{self, Write};

use super::About;
use super::escape::Escaped;
use super::numbers;
use crate::Verdict;
use crate::counts::Counts;
use crate::totals::Totals;

pub struct Table<'a> {
    pub class: &'a str,
    pub title: &'a str,
    pub explanation: &'a str,
    pub name_heading: &'a str,
    /// The heading of the rows' `kind`, if they have one.
    pub kind_heading: Option<&'a str>,
    /// The headings of the rows' `parts`.
    pub part_headings: &'a [&'a str],
    /// Only named crawlers are held to robots.txt.
    pub has_robots: bool,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub name: Label,
    pub kind: Option<Label>,
    pub counts: Counts,
    /// How the requests divide.
    pub parts: Vec<Part>,
    pub command: Option<String>,
    /// What to know before running the command, or why there is none.
    pub caution: Option<&'static str>,
}

pub struct Label {
    pub text: Vec<u8>,
    /// The class that gives its swatch a colour, if it has one.
    pub colour: Option<String>,
}

pub struct Part {
    pub class: &'static str,
    pub requests: u64,
}

impl Table<'_> {
    /// Writes nothing if there are no rows.
    pub fn write(&self, out: &mut String, totals: &Totals, about: &About<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return Ok(());
        }
        let Self { class, title, explanation, name_heading, .. } = self;
        let columns = self.columns(totals, about);
        write!(
            out,
            "<section class=\"table {class}\"><header><h3>{title}</h3><p>{explanation}</p></header>\
             <div class=\"scroll\" tabindex=\"0\" role=\"group\" aria-label=\"{title}\"><table aria-label=\"{title}\">\
             <thead><tr><th scope=\"col\">{name_heading}</th>"
        )?;
        if let Some(heading) = self.kind_heading {
            write!(out, "<th scope=\"col\">{heading}</th>")?;
        }
        let headings =
            ["Requests"].iter().chain(self.part_headings).chain(columns.iter().map(|column| &column.heading));
        for heading in headings {
            write!(out, "<th scope=\"col\" class=\"number\">{}</th>", Escaped(heading))?;
        }
        writeln!(out, "<th scope=\"col\" class=\"limit\">To limit it</th></tr></thead><tbody>")?;
        self.rows.iter().try_for_each(|row| row.write(out, &columns))?;
        writeln!(out, "</tbody></table></div></section>")
    }

    fn columns(&self, totals: &Totals, about: &About<'_>) -> Vec<Column> {
        let mut columns = vec![
            Column { class: "bytes", heading: "Bytes", value: |counts| counts.bytes, format: numbers::bytes },
            Column::count("refused", "Refused", Counts::refused),
        ];
        if totals.all().with_verdict(Verdict::WouldRefuse) > 0 {
            columns.push(Column::count("would-refuse", "Would refuse", |counts| {
                counts.with_verdict(Verdict::WouldRefuse)
            }));
        }
        if self.has_robots && about.counts_robots {
            columns.push(Column::count("robots", "robots.txt violations", |counts| counts.robots_violations));
        }
        columns
    }
}

struct Column {
    class: &'static str,
    heading: &'static str,
    value: fn(&Counts) -> u64,
    format: fn(u64) -> String,
}

impl Column {
    fn count(class: &'static str, heading: &'static str, value: fn(&Counts) -> u64) -> Self {
        Self { class, heading, value, format: numbers::count }
    }
}

impl Row {
    pub fn new(name: Label, counts: Counts, command: Option<String>) -> Self {
        Self { name, kind: None, counts, parts: Vec::new(), command, caution: None }
    }

    fn write(&self, out: &mut String, columns: &[Column]) -> fmt::Result {
        write!(out, "<tr><th scope=\"row\">{}</th>", self.name)?;
        if let Some(kind) = &self.kind {
            write!(out, "<td class=\"kind\">{kind}</td>")?;
        }
        write_number(out, "requests", self.counts.requests(), numbers::count)?;
        for part in &self.parts {
            write_number(out, part.class, part.requests, numbers::count)?;
        }
        for column in columns {
            write_number(out, column.class, (column.value)(&self.counts), column.format)?;
        }
        out.write_str("<td class=\"limit\">")?;
        if let Some(command) = &self.command {
            write!(out, "<code class=\"command\">{}</code>", Escaped(command))?;
        }
        if let Some(caution) = self.caution {
            write!(out, "<small class=\"caution\">{caution}</small>")?;
        }
        writeln!(out, "</td></tr>")
    }
}

impl Label {
    pub fn plain(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), colour: None }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(colour) = &self.colour {
            write!(f, "<span class=\"swatch {colour}\"></span>")?;
        }
        Escaped(&self.text).fmt(f)
    }
}

fn write_number(out: &mut String, class: &str, value: u64, format: fn(u64) -> String) -> fmt::Result {
    let zero = if value == 0 { " zero" } else { "" };
    write!(out, "<td class=\"number {class}{zero}\">{}</td>", format(value))
}
