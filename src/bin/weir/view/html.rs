//! Building blocks for HTML pages that have no scripts or external resources.

use std::fmt::{self, Write};

use super::Table;

/// How every page starts.
pub(crate) const OPENING: &str = "<!doctype html>";

const HEAD: &str = r#"<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;

/// Writes everything that comes before `<main>`.
pub(crate) fn head(f: &mut fmt::Formatter<'_>, title: &str) -> fmt::Result {
    let (title, style) = (Text(title), include_str!("page.css"));
    writeln!(
        f,
        "{OPENING}\n{HEAD}\n<title>{title}</title>\n<style>\n{style}</style>"
    )
}

pub(crate) fn table(f: &mut fmt::Formatter<'_>, table: &Table) -> fmt::Result {
    let class = |column| {
        if column < table.texts {
            "text"
        } else {
            "number"
        }
    };
    // On a narrow screen, each row of a wide table becomes a list, with the names from `data-name`.
    let width = if table.head.len() > 4 { "wide" } else { "" };
    write!(f, r#"<div class="table"><table class="{width}">"#)?;
    if !table.title.is_empty() {
        write!(f, "<caption>{}</caption>", Text(table.title))?;
    }
    write!(f, "\n<tr>")?;
    for (column, name) in table.head.iter().enumerate() {
        write!(
            f,
            r#"<th scope="col" class="{}">{}</th>"#,
            class(column),
            Text(name)
        )?;
    }
    for (place, row) in table.rows.iter().enumerate() {
        let is_marked = table.marked == Some(place);
        f.write_str(if is_marked {
            "\n<tr class=\"current\">"
        } else {
            "\n<tr>"
        })?;
        for (column, cell) in row.iter().enumerate() {
            let mark = if is_marked && column == 0 {
                " <small>in the file</small>"
            } else {
                ""
            };
            let (class, name) = (class(column), Text(table.head[column]));
            write!(
                f,
                r#"<td class="{class}" data-name="{name}">{}{mark}</td>"#,
                Text(cell)
            )?;
        }
    }
    writeln!(f, "\n</table></div>")
}

/// Displays text with HTML escapes, so that it is safe in an element or in an attribute.
pub(crate) struct Text<'a>(pub(crate) &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|char| match char {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            _ => f.write_char(char),
        })
    }
}
