//! Which database a URL names.

use std::fmt;

use crate::Error;

pub(super) enum Location {
    #[cfg(feature = "sqlite")]
    Sqlite(std::path::PathBuf),
    #[cfg(feature = "postgres-no-provider")]
    Postgres(Box<super::postgres::Server>),
}

impl Location {
    /// The URL is left out of errors, as it may hold a password.
    pub(super) fn parse(url: &str) -> Result<Self, Error> {
        let (scheme, rest) = url.trim().split_once(':').unwrap_or_default();
        match &*scheme.to_ascii_lowercase() {
            #[cfg(feature = "sqlite")]
            "sqlite" => match rest.strip_prefix("//").unwrap_or(rest) {
                "" | ":memory:" => Err("name a file, as in sqlite://counts.db; for counts in memory there is the memory store".to_owned()),
                path if path.contains('?') => Err("a SQLite URL takes no options; write just sqlite://PATH".to_owned()),
                // Make the path absolute, so that a new connection opens the same file if the
                // working directory changes.
                path => (std::path::absolute(path).map(Self::Sqlite)).map_err(|error| error.to_string()),
            },
            #[cfg(feature = "postgres-no-provider")]
            "postgres" | "postgresql" => super::postgres::Server::parse(rest).map(|it| Self::Postgres(it.into())),
            #[cfg(not(feature = "sqlite"))]
            "sqlite" => Err("enable the `sqlite` feature".to_owned()),
            #[cfg(not(feature = "postgres-no-provider"))]
            "postgres" | "postgresql" => Err("enable the `postgres` feature".to_owned()),
            _ => Err("write sqlite://PATH or postgres://USER@HOST/DATABASE".to_owned()),
        }
        .map_err(|why| Error::new(format!("bad database URL: {why}")))
    }
}

/// Describes the database, without credentials.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            #[cfg(feature = "sqlite")]
            Self::Sqlite(path) => write!(f, "the SQLite file {}", path.display()),
            #[cfg(feature = "postgres-no-provider")]
            Self::Postgres(server) => write!(f, "Postgres at {server}"),
        }
    }
}
