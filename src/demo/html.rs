//! The frame of a report: one page that loads nothing and runs nothing.

use std::fmt::Display;

/// Makes text safe between tags and in a quoted attribute.
pub fn escape(text: impl Display) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.into_iter().fold(text.to_string(), |text, (plain, entity)| text.replace(plain, entity))
}

/// `body` is markup, and `title` is text.
pub fn page(title: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{}</title>\n<style>\n{}</style>\n<main>\n{body}</main>\n</html>\n",
        escape(title),
        include_str!("report.css"),
    )
}

/// A table of text. Columns from `first_figure` on are set to the right.
pub fn table<const N: usize>(
    header: [&str; N],
    first_figure: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let row = |tag: &str, cells: [String; N]| {
        let cell = |(column, text)| {
            let class = if column >= first_figure { " class=\"figure\"" } else { "" };
            format!("<{tag}{class}>{}</{tag}>", escape(text))
        };
        format!("<tr>{}</tr>\n", cells.into_iter().enumerate().map(cell).collect::<String>())
    };
    let body: String = rows.into_iter().map(|cells| row("td", cells)).collect();
    let header = row("th", header.map(String::from));
    format!("<div class=\"card\"><table>\n{header}{body}</table></div>\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let text = "<script>'&\"";
        let page = page(text, &table([text], 1, [[text.to_owned()]]));
        assert_eq!(page.matches("&lt;script&gt;&#39;&amp;&quot;").count(), 3);
        assert!(!page.contains("<script"));
    }
}
