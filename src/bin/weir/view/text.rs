//! Paragraphs and tables for a terminal.

use std::fmt;

use super::Table;

/// Paragraphs are wrapped to this many columns.
pub(crate) const WIDTH: usize = 100;

/// A longer path or key is cut, so that it does not push the numbers off the screen.
const MAX_CELL: usize = 60;

pub(crate) fn paragraph(f: &mut fmt::Formatter<'_>, indent: &str, text: &str) -> fmt::Result {
    let mut line = String::new();
    for word in text.split(' ') {
        if !line.is_empty() && indent.len() + line.len() + word.len() > WIDTH {
            writeln!(f, "{indent}{}", line.trim_end())?;
            line.clear();
        }
        line.extend([word, " "]);
    }
    writeln!(f, "{indent}{}", line.trim_end())
}

pub(crate) fn table(f: &mut fmt::Formatter<'_>, table: &Table) -> fmt::Result {
    let head = table.head.iter().map(|&name| name.to_owned()).collect();
    let body = table
        .rows
        .iter()
        .map(|row| row.iter().map(|cell| cut(cell)).collect());
    let rows: Vec<Vec<String>> = [head].into_iter().chain(body).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..table.head.len()).filter_map(width).collect();
    writeln!(f)?;
    let indent = if table.title.is_empty() {
        "  "
    } else {
        writeln!(f, "  {}:", table.title)?;
        "    "
    };
    for (place, row) in rows.iter().enumerate() {
        let cell = |(column, (cell, &width)): (usize, (&String, &usize))| match column < table.texts
        {
            true => format!("{cell:width$}"),
            false => format!("{cell:>width$}"),
        };
        let cells: Vec<_> = row.iter().zip(&widths).enumerate().map(cell).collect();
        let is_marked = table.marked.is_some_and(|marked| marked + 1 == place);
        let mark = if is_marked { "  <- in the file" } else { "" };
        writeln!(f, "{indent}{}{mark}", cells.join("   ").trim_end())?;
    }
    Ok(())
}

/// Shortens a long cell by removing its middle, since paths and file names differ at their ends.
fn cut(cell: &str) -> String {
    let chars: Vec<_> = cell.chars().collect();
    if chars.len() <= MAX_CELL {
        return cell.to_owned();
    }
    let (start, end) = (
        &chars[..MAX_CELL / 2],
        &chars[chars.len() + 3 - MAX_CELL / 2..],
    );
    start.iter().chain(&['.'; 3]).chain(end).collect()
}
