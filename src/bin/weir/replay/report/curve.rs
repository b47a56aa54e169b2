//! The chart of candidate limits.

use std::fmt::{Formatter, Result};

use super::findings::Candidate;
use crate::view::{
    chart::{label, open},
    words::{counted, number},
};

/// The clients that each candidate limit refuses, on a logarithmic axis of limits.
pub(super) fn curve(f: &mut Formatter<'_>, candidates: &[Candidate]) -> Result {
    let [first, .., last] = candidates else {
        return Ok(());
    };
    write!(
        f,
        "<figure><figcaption>Clients refused, by limit</figcaption>"
    )?;
    let highest = candidates.iter().map(|it| it.clients_refused).max();
    let top = open(
        f,
        "Clients refused at each candidate limit",
        highest.unwrap_or(0),
    )?;
    let log = |it: &Candidate| f64::from(it.count.max(1)).ln();
    let place = |it: &Candidate| {
        let x = (log(it) - log(first)) / (log(last) - log(first)).max(f64::EPSILON);
        (
            2.0 + 96.0 * x,
            100.0 - 100.0 * it.clients_refused as f64 / top,
        )
    };
    for pair in candidates.windows(2) {
        let ((x1, y1), (x2, y2)) = (place(&pair[0]), place(&pair[1]));
        writeln!(
            f,
            r#"<line class="curve" x1="{x1:.1}%" y1="{y1:.1}%" x2="{x2:.1}%" y2="{y2:.1}%"/>"#
        )?;
    }
    // The configured limit always gets a label. The others get one if there is room.
    let mut labelled: Vec<_> = candidates
        .iter()
        .filter(|it| it.current)
        .map(|it| place(it).0)
        .collect();
    for candidate in candidates {
        let ((x, y), count) = (place(candidate), number(candidate.count.into()));
        let (class, radius) = if candidate.current {
            ("current", 6)
        } else {
            ("", 3)
        };
        writeln!(
            f,
            r#"<circle class="{class}" cx="{x:.1}%" cy="{y:.1}%" r="{radius}"><title>{count}: {}</title></circle>"#,
            counted(candidate.clients_refused, "client"),
        )?;
        let room = 5.0 + 2.2 * count.len() as f64;
        if candidate.current || labelled.iter().all(|other| (other - x).abs() > room) {
            labelled.push(x);
            label(f, x, class, &count)?;
        }
    }
    writeln!(f, "</svg></figure>")
}
