//! The run as an SVG: a panel for each route, and a row for each request.

use std::time::Duration;

use crate::Exchange;

const PANEL_WIDTH: usize = 300;
const ROW_HEIGHT: usize = 17;
const TOP: usize = 66;
const AXIS: usize = TOP + 10 * ROW_HEIGHT;

fn x(time: Duration) -> usize {
    28 + time.as_millis() as usize / 5
}

pub(crate) fn draw(runs: &[(&str, &str, Vec<Exchange>)]) -> String {
    let (width, height) = (runs.len() * PANEL_WIDTH, AXIS + 32);
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="sans-serif" font-size="11">"#
        ),
        format!(r##"<rect width="{width}" height="{height}" rx="6" fill="#fff"/>"##),
    ];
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
