//! What a replay found: as JSON, and in words and tables for a terminal or a page.

mod curve;
mod findings;
mod html;
mod reading;
mod sections;
mod text;

pub(crate) use self::{findings::Findings, html::Page};
