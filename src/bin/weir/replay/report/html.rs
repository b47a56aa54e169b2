//! The report as one HTML page, with no scripts or external resources.

use std::fmt;

use super::{Findings, curve::curve};
use crate::{
    replay::record::SECOND,
    view::{
        chart,
        html::{Text, head, table},
    },
};

pub(crate) struct Page<'a>(pub(crate) &'a Findings);

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (findings, timeline) = (self.0, &self.0.timeline);
        let traffic = |f: &mut fmt::Formatter<'_>, series: usize| {
            chart::traffic(
                f,
                &timeline.series[series],
                timeline.start() / SECOND,
                timeline.width,
            )
        };
        head(f, "weir replay")?;
        writeln!(f, "<main>\n<h1>What these rules would have done</h1>")?;
        writeln!(f, "<p>{}</p>", Text(&findings.opening().join(" ")))?;
        for warning in &findings.warnings {
            writeln!(
                f,
                r#"<p class="warning"><b>Warning:</b> {}</p>"#,
                Text(warning)
            )?;
        }
        traffic(f, findings.rules.len())?;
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
                traffic(f, index)?;
                writeln!(f, r#"<div class="pair"><div>"#)?;
                curve(f, &figures.candidates)?;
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
