//! Charts for a page. They show only numbers and dates, so nothing here needs escaping.
//!
//! Coordinates are percentages, so that a chart stretches to any width without stretching its labels.

use std::fmt::{Formatter, Result};

use super::{
    Counts,
    words::{counted, number, span, timestamp},
};

/// The steps between labels on an axis of time, in seconds.
const TICKS: [u64; 16] = [
    1,
    2,
    5,
    15,
    30,
    60,
    300,
    900,
    1_800,
    3_600,
    10_800,
    21_600,
    43_200,
    DAY,
    2 * DAY,
    7 * DAY,
];
const DAY: u64 = 86_400;
const SECOND: u64 = 1_000_000;

/// A bar for each slice of time: its requests, with those refused and delayed at the bottom. The
/// first slice begins `start` seconds after the Unix epoch, and each lasts `seconds`.
pub(crate) fn traffic(
    f: &mut Formatter<'_>,
    slices: &[Counts],
    start: u64,
    seconds: u64,
) -> Result {
    let Some(highest) = slices.iter().map(|it| it.requests).max() else {
        return Ok(());
    };
    write!(
        f,
        r#"<figure><figcaption>Requests in each {} <span class="key all">all</span> "#,
        match seconds {
            1 => "second".to_owned(),
            60 => "minute".to_owned(),
            3_600 => "hour".to_owned(),
            DAY => "day".to_owned(),
            width => span(width as f64),
        }
    )?;
    if slices.iter().any(|it| it.delayed > 0) {
        write!(f, r#"<span class="key delayed">delayed</span> "#)?;
    }
    write!(
        f,
        r#"<span class="key refused">refused</span></figcaption>"#
    )?;
    let top = open(f, "Requests and refusals over time", highest)?;
    // Leave room for at least 20 bars, so that a short log does not get a few huge ones.
    let places = slices.len().max(20);
    let share = 100.0 / places as f64;
    for (index, counts) in slices.iter().enumerate().filter(|(_, it)| it.requests > 0) {
        let time = timestamp((start + index as u64 * seconds) * SECOND);
        write!(
            f,
            "<g><title>{} UTC: {}, {} delayed, {} refused</title>",
            time.strftime("%Y-%m-%d %H:%M:%S"),
            counted(counts.requests, "request"),
            number(counts.delayed),
            number(counts.refused),
        )?;
        let (x, width) = (index as f64 * share, share * 0.9);
        let bars = [
            ("all", counts.requests),
            (
                "delayed",
                if counts.delayed > 0 { counts.hits() } else { 0 },
            ),
            ("refused", counts.refused),
        ];
        for (class, count) in bars.into_iter().filter(|&(_, count)| count > 0) {
            // A bar has a minimum height, so that one refusal among millions is still visible.
            let height = (100.0 * count as f64 / top).max(1.0);
            let y = 100.0 - height;
            write!(
                f,
                r#"<rect class="{class}" x="{x:.2}%" y="{y:.1}%" width="{width:.2}%" height="{height:.1}%"/>"#
            )?;
        }
        writeln!(f, "</g>")?;
    }
    let length = places as u64 * seconds;
    let step = TICKS.into_iter().find(|step| length / step <= 7);
    let step = step.unwrap_or(length.div_ceil(7 * DAY) * DAY);
    let ticks = (start.next_multiple_of(step)..start + length).step_by(step as usize);
    for (place, tick) in ticks.enumerate() {
        let pattern = match step {
            _ if length > 365 * DAY => "%b %Y",
            _ if tick.is_multiple_of(DAY) => "%-d %b",
            ..60 => "%H:%M:%S",
            _ => "%H:%M",
        };
        let (x, text) = (
            100.0 * (tick - start) as f64 / length as f64,
            timestamp(tick * SECOND),
        );
        let class = if place % 2 == 1 { "spare" } else { "" };
        label(f, x, class, &text.strftime(pattern).to_string())?;
    }
    writeln!(f, "</svg></figure>")
}

/// Starts a chart whose values reach `highest`, and returns the value at its top.
pub(crate) fn open(
    f: &mut Formatter<'_>,
    title: &str,
    highest: u64,
) -> std::result::Result<f64, std::fmt::Error> {
    let round = (0..19).flat_map(|power| [1, 2, 5].map(|it| it * 10_u64.pow(power)));
    let step = { round }
        .find(|&step| highest.div_ceil(step) <= 4)
        .unwrap_or(highest);
    let lines = highest.div_ceil(step).max(1);
    writeln!(f, r#"<svg role="img" aria-label="{title}">"#)?;
    for line in 0..=lines {
        let y = 100.0 - 100.0 * line as f64 / lines as f64;
        let text = match line * step {
            value @ 1_000_000.. => format!("{}M", value as f64 / 1e6),
            value @ 10_000.. => format!("{}k", value / 1_000),
            value => number(value),
        };
        writeln!(
            f,
            r#"<line x2="100%" y1="{y:.1}%" y2="{y:.1}%"/><text class="y" x="-6" y="{y:.1}%">{text}</text>"#
        )?;
    }
    Ok((lines * step) as f64)
}

pub(crate) fn label(f: &mut Formatter<'_>, x: f64, class: &str, text: &str) -> Result {
    writeln!(
        f,
        r#"<text class="x {class}" x="{x:.1}%" y="100%" dy="18">{text}</text>"#
    )
}
