//! Finds things in the page's HTML.

/// The page from the start of the view with this id to the start of the next.
pub fn view<'a>(page: &'a str, id: &str) -> &'a str {
    let start = format!("id=\"{id}\"");
    page.split("<section class=\"view\" ").find(|view| view.starts_with(&start)).unwrap()
}

pub fn total<'a>(html: &'a str, class: &str) -> Option<&'a str> {
    let total = between(html, &format!("<div class=\"{class}\">"), "</div>").into_iter().next()?;
    between(total, "<dd class=\"value\">", "<").into_iter().next()
}

/// The text of each cell in each row of the table.
pub fn rows(html: &str, class: &str) -> Vec<Vec<String>> {
    let table = between(html, &format!("<section class=\"table {class}\">"), "</section>")[0];
    between(table, "<tr>", "</tr>").into_iter().skip(1).map(|row| row.split("<td").map(text).collect()).collect()
}

pub fn commands(html: &str) -> Vec<String> {
    between(html, "<code class=\"command\"", "</code>").into_iter().map(text).collect()
}

pub fn bar_titles<'a>(html: &'a str, class: &str) -> Vec<&'a str> {
    between(between(html, &format!("<figure class=\"chart {class}\">"), "</figure>")[0], "<title>", "</title>")
}

fn between<'a>(html: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    html.split(start).skip(1).map(|rest| rest.split(end).next().unwrap()).collect()
}

/// What a browser shows of HTML that begins at or inside a tag.
fn text(html: &str) -> String {
    let text: String = html.split('<').filter_map(|piece| Some(piece.split_once('>')?.1)).collect();
    text.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&#39;", "'").replace("&amp;", "&")
}
