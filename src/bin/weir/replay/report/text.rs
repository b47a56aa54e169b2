//! The report for a terminal.

use std::fmt;

use super::Findings;
use crate::view::text::{WIDTH, paragraph, table};

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for sentence in self.opening() {
            paragraph(f, "", &sentence)?;
        }
        table(f, &self.overview())?;
        if let Some((sentence, lines)) = self.left_out() {
            writeln!(f)?;
            paragraph(f, "", &sentence)?;
            table(f, &lines)?;
        }
        for warning in &self.warnings {
            writeln!(f)?;
            paragraph(f, "", &format!("Warning: {warning}"))?;
        }
        for rule in &self.rules {
            let title = format!("Rule {}: {}", rule.name, rule.quotas.join(" and "));
            let title = title.trim_end_matches(": ");
            writeln!(f, "\n{title}\n{}", "-".repeat(title.len().min(WIDTH)))?;
            paragraph(f, "  ", &rule.sentences().join(" "))?;
            if let Some(figures) = rule.figures().filter(|it| it.matched > 0) {
                let advice = [figures.peak_table(), figures.candidate_table()];
                (advice.iter().chain(&figures.top_tables())).try_for_each(|it| table(f, it))?;
            }
        }
        Ok(())
    }
}
