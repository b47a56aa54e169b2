//! The runs as SVG.

use std::time::Duration;

use crate::{
    Exchange,
    tenants::{SECONDS, Traffic},
};

const PANEL_WIDTH: usize = 300;
const ROW_HEIGHT: usize = 17;
const TOP: usize = 66;
const AXIS: usize = TOP + 10 * ROW_HEIGHT;

fn x(time: Duration) -> usize {
    28 + time.as_millis() as usize / 5
}

fn opening(width: usize, height: usize) -> Vec<String> {
    vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="sans-serif" font-size="11">"#
        ),
        format!(r##"<rect width="{width}" height="{height}" rx="6" fill="#fff"/>"##),
    ]
}

/// A panel for each route, and a row for each request.
pub(crate) fn draw(runs: &[(&str, &str, Vec<Exchange>)]) -> String {
    let mut lines = opening(runs.len() * PANEL_WIDTH, AXIS + 32);
    for (panel, (route, rule, exchanges)) in runs.iter().enumerate() {
        lines.push(format!(
            r##"<g transform="translate({})" fill="#333">"##,
            panel * PANEL_WIDTH
        ));
        lines.push(format!(r#"<text x="22" y="26" font-size="15" font-weight="bold">{route}</text><text x="22" y="44">{rule}</text>"#));
        for millis in [0, 500, 1_000] {
            let (x, top, label) = (x(Duration::from_millis(millis)), TOP - 10, AXIS + 14);
            lines.push(format!(r##"<path d="M{x} {top}V{AXIS}" stroke="#ddd"/><text x="{x}" y="{label}" text-anchor="middle">{millis} ms</text>"##));
        }
        lines.extend(
            exchanges
                .iter()
                .enumerate()
                .map(|(index, exchange)| row(TOP + index * ROW_HEIGHT, exchange)),
        );
        lines.push("</g>".to_owned());
    }
    lines.push("</svg>\n".to_owned());
    lines.join("\n")
}

fn row(
    y: usize,
    Exchange {
        label,
        sent,
        answered,
        status,
        ..
    }: &Exchange,
) -> String {
    let colour = match status {
        200 => "#1a7f37",
        429 => "#cf222e",
        _ => "#9a6700",
    };
    let (from, to) = (x(*sent), x(*answered));
    let (text_x, text_y) = (to + 9, y + 4);
    format!(
        r#"<g fill="{colour}"><path d="M{from} {y}H{to}" stroke="{colour}" stroke-width="2" opacity=".4"/><circle cx="{to}" cy="{y}" r="4"/><text x="{text_x}" y="{text_y}">{status} {label}</text></g>"#
    )
}

/// A row for each tenant, with a dot for a request that was served and a stroke for one that was not.
pub(crate) fn draw_tenants(unfair: &[Traffic], fair: &[Traffic]) -> String {
    let x = |time: Duration| 190 + time.as_millis() / 6;
    let mut lines = opening(900, 236);
    for second in 0..=SECONDS {
        let x = x(Duration::from_secs(second.into()));
        lines.push(format!(r##"<path d="M{x} 32V204" stroke="#ddd"/><text x="{x}" y="220" text-anchor="middle" fill="#333">{second} s</text>"##));
    }
    for (top, title, tenants) in [
        (26, "Without fairness", unfair),
        (122, "With fair_by", fair),
    ] {
        lines.push(format!(r##"<text x="22" y="{top}" font-size="15" font-weight="bold" fill="#333">{title}</text>"##));
        for (y, traffic) in (top + 26..).step_by(28).zip(tenants) {
            let (text_y, summary) = (y + 4, traffic.summary());
            lines.push(format!(
                r##"<text x="22" y="{text_y}" fill="#333">{summary}</text>"##
            ));
            let mut requests = traffic.requests.clone();
            requests.sort_by_key(|&(_, served)| served);
            let marks = requests.iter().map(|&(sent, served)| match served {
                true => format!(
                    r##"<circle cx="{}" cy="{y}" r="4" fill="#1a7f37"/>"##,
                    x(sent)
                ),
                false => format!(
                    r##"<path d="M{} {}v14" stroke="#cf222e"/>"##,
                    x(sent),
                    y - 7
                ),
            });
            lines.push(marks.collect());
        }
    }
    lines.push("</svg>\n".to_owned());
    lines.join("\n")
}
