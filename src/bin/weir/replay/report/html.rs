//! The report as one page, with no script and nothing to fetch.

use std::fmt::{self, Write};

use super::{Findings, chart, table::Table};

pub(crate) struct Page<'a>(pub(crate) &'a Findings);

impl Page<'_> {
    /// How every page starts.
    pub(crate) const OPENING: &'static str = "<!doctype html>";
}

const HEAD: &str = r#"<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>weir replay</title>"#;

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (findings, style) = (self.0, include_str!("page.css"));
        let timeline = &findings.timeline;
        writeln!(f, "{}\n{HEAD}\n<style>\n{style}</style>", Self::OPENING)?;
        writeln!(f, "<main>\n<h1>What these rules would have done</h1>")?;
        writeln!(f, "<p>{}</p>", Text(&findings.opening().join(" ")))?;
        for warning in &findings.warnings {
            writeln!(
                f,
                r#"<p class="warning"><b>Warning:</b> {}</p>"#,
                Text(warning)
            )?;
        }
        chart::traffic(f, timeline, findings.rules.len())?;
        table(f, &findings.overview())?;
        for (index, rule) in findings.rules.iter().enumerate() {
            let quotas = rule.quotas.join(" and ");
            writeln!(
                f,
                "<section>\n<h2>{} <small>{}</small></h2>",
                Text(&rule.name),
                Text(&quotas)
            )?;
            let class = if rule.figures().is_some() {
                ""
            } else {
                "warning"
            };
            writeln!(
                f,
                r#"<p class="{class}">{}</p>"#,
                Text(&rule.sentences().join(" "))
            )?;
            if let Some(figures) = rule.figures().filter(|it| it.matched > 0) {
                chart::traffic(f, timeline, index)?;
                writeln!(f, r#"<div class="pair"><div>"#)?;
                chart::curve(f, &figures.candidates)?;
                table(f, &figures.peak_table())?;
                writeln!(f, "</div>")?;
                table(f, &figures.candidate_table())?;
                figures
                    .top_tables()
                    .iter()
                    .try_for_each(|it| table(f, it))?;
                writeln!(f, "</div>")?;
            }
            writeln!(f, "</section>")?;
        }
        if let Some((sentence, lines)) = findings.left_out() {
            writeln!(
                f,
                "<section>\n<h2>Lines left out</h2>\n<p>{}</p>",
                Text(&sentence)
            )?;
            table(f, &lines)?;
            writeln!(f, "</section>")?;
        }
        writeln!(f, "</main>\n</html>")
    }
}

fn table(f: &mut fmt::Formatter<'_>, table: &Table) -> fmt::Result {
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

/// Text that stays text, in an element or in an attribute.
struct Text<'a>(&'a str);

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
