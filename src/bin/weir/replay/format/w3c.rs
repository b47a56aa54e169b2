//! W3C's extended format, as IIS and CloudFront write it. A `#Fields` line names the columns of
//! the lines after it.

use std::{borrow::Cow, iter};

use percent_encoding::percent_decode;

use super::{
    fields::{self, Fields, present, unescape},
    names::Field,
    time,
};
use crate::replay::record::{Fault, Record};

/// The column names from a log's latest `#Fields` line, in lower case.
#[derive(Default)]
pub(in crate::replay) struct Columns(Vec<String>);

impl Columns {
    pub(in crate::replay) fn are_known(&self) -> bool {
        !self.0.is_empty()
    }
}

pub(super) fn parse(line: &[u8], columns: &mut Columns, record: &mut Record) -> Result<(), Fault> {
    if let Some(names) = line.strip_prefix(b"#Fields:") {
        let names = String::from_utf8_lossy(names).to_ascii_lowercase();
        columns.0 = names.split_ascii_whitespace().map(str::to_owned).collect();
    }
    if line.starts_with(b"#") {
        return Err(Fault::Directive);
    } else if !columns.are_known() {
        return Err(Fault::NotTheFormat);
    }
    let separator = if line.contains(&b'\t') { b'\t' } else { b' ' };
    let mut values: Vec<_> = line.split(|&byte| byte == separator).collect();
    // Servers other than IIS and CloudFront put quotes around a value that has spaces.
    if values.len() > columns.0.len() && separator == b' ' {
        let mut fields = Fields(line);
        values = iter::from_fn(|| fields.next().ok()).collect();
    }
    if values.len() < columns.0.len() {
        return Err(Fault::CutShort);
    }
    let get = |names: &[&str]| {
        let place = |name: &&str| columns.0.iter().position(|it| it == name);
        names.iter().find_map(place).map(|at| present(values[at]))
    };
    let need = |field, names| get(names).ok_or(Fault::Lacks(field));
    let is_cloudfront = get(&["x-edge-location"]).is_some();
    // CloudFront percent-encodes the target a second time.
    let target = |text| match is_cloudfront {
        true => percent_decode(text).into(),
        false => Cow::Borrowed(text),
    };

    let (date, clock) = (need(Field::Time, &["date"])?, need(Field::Time, &["time"])?);
    record.time = time::as_utc("%Y-%m-%d %H:%M:%S%.f", &[date, clock].join(&b' '))?;
    record
        .peer
        .extend_from_slice(need(Field::Client, &["c-ip"])?);
    let path = target(need(Field::Path, &["cs-uri-stem", "cs-uri"])?);
    record.set_request(need(Field::Method, &["cs-method"])?, &path)?;
    record.add_query(&target(get(&["cs-uri-query"]).unwrap_or_default()));
    match get(&["sc-status"]) {
        Some(status @ [_, ..]) => record.status = fields::status(status)?,
        _ => (record.status, record.lacks_status) = (0, true),
    }
    // CloudFront's `cs(Host)` is the distribution's own name.
    if let Some(host) = get(&["x-host-header", "cs-host", "cs(host)"]) {
        host.clone_into(&mut record.host);
    }
    record
        .user
        .extend_from_slice(get(&["cs-username"]).unwrap_or_default());
    for (column, value) in columns.0.iter().zip(values) {
        let name = column
            .strip_prefix("cs(")
            .and_then(|it| it.strip_suffix(')'));
        if let Some(out) = record
            .header(name.unwrap_or(column))
            .filter(|it| it.is_empty())
        {
            match is_cloudfront {
                true => unescape(&target(value), out),
                false => out.extend(
                    present(value)
                        .iter()
                        .map(|&it| if it == b'+' { b' ' } else { it }),
                ),
            }
        }
    }
    Ok(())
}
