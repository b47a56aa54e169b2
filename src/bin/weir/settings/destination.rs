//! `access_log`.

use std::{fmt, path::PathBuf, str::FromStr};

use serde::Deserialize;
use tower_weir::__sidecar::expand_env;

/// Where a log goes.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Destination {
    Stdout,
    File(PathBuf),
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match expand_env(text).map_err(|error| error.to_string())?.trim() {
            "" => Err("name a file, or write \"-\" for standard output".to_owned()),
            "-" | "stdout" | "/dev/stdout" => Ok(Self::Stdout),
            path => Ok(Self::File(path.into())),
        }
    }
}

impl TryFrom<String> for Destination {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdout => f.write_str("standard output"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}
