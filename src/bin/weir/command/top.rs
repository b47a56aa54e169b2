//! `weir top`: show the clients that each rule refuses most.

use std::{
    fmt,
    io::{self, Write},
};

use super::remote::Remote;
use crate::{
    admin::TopClients,
    cli::AdminArgs,
    error::BoxError,
    view::text::{paragraph, table},
};

pub(crate) async fn top(args: &AdminArgs) -> Result<(), BoxError> {
    let top: TopClients = Remote::new(args)?.ask("/top", None).await?;
    Ok(write!(io::stdout(), "{top}")?)
}

impl fmt::Display for TopClients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "The clients that this replica refused most in the last 5 minutes, and the busiest."
        )?;
        for rule in &self.rules {
            if rule.found.clients.is_empty() {
                writeln!(f, "\nRule {:?}: no requests.", rule.name)?;
                continue;
            }
            write!(f, "\nRule {:?}:", rule.name)?;
            table(f, &rule.found.table(""))?;
            rule.found
                .caveat()
                .iter()
                .try_for_each(|it| paragraph(f, "  ", it))?;
        }
        Ok(())
    }
}
