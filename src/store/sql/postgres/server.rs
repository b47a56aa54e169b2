//! Where Postgres is, and how to reach it.

use std::fmt;

use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::{self, Trust};

pub(in crate::store::sql) struct Server {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
}

impl Server {
    /// `rest` is what follows `postgres:`. It is left out of errors, as it may hold a password.
    pub(in crate::store::sql) fn parse(rest: &str) -> Result<Self, String> {
        const FORM: &str = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode any special characters in a password";
        // The driver ends the password at the first `@`, and would take the rest of it for a host.
        let authority = rest
            .trim_start_matches('/')
            .split(['/', '?'])
            .next()
            .unwrap_or_default();
        if rest.matches('@').count() > usize::from(authority.contains('@')) {
            return Err(FORM.to_owned());
        }
        // The driver knows neither certificates nor the modes that check them.
        let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (mut mode, mut roots, mut others) = ("prefer", None, Vec::new());
        for option in query.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", value)) => mode = value,
                Some(("sslrootcert", value)) => {
                    roots = Some(percent_decode_str(value).decode_utf8_lossy())
                }
                _ => others.push(option),
            }
        }
        let url = format!("postgres:{base}?{}", others.join("&"));
        let mut config: Config = (url.parse().ok())
            .filter(|config: &Config| base.starts_with("//") && !config.get_hosts().is_empty())
            .ok_or(if others.is_empty() {
                FORM.to_owned()
            } else {
                format!("{FORM}; check the options after `?` too")
            })?;

        let (ssl_mode, verifies) = match mode {
            "disable" => (SslMode::Disable, false),
            "allow" | "prefer" => (SslMode::Prefer, false),
            "require" => (SslMode::Require, false),
            "verify-ca" | "verify-full" => (SslMode::Require, true),
            _ => return Err("set sslmode to disable, prefer, require or verify-full".to_owned()),
        };
        let trust = match roots.as_deref() {
            Some("system") => Trust::System,
            Some(path) => Trust::File(path),
            None if verifies => Trust::System,
            None => Trust::Anyone,
        };
        config.ssl_mode(ssl_mode);
        if config.get_application_name().is_none() {
            config.application_name("tower-weir");
        }
        Ok(Self {
            config,
            tls: tls::connector(trust)?,
        })
    }
}

/// The first host, its port and the database.
impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.config.get_hosts().first() {
            Some(Host::Tcp(host)) => f.write_str(host),
            #[cfg(unix)]
            Some(Host::Unix(folder)) => folder.display().fmt(f),
            None => Ok(()),
        }?;
        let port = self.config.get_ports().first().unwrap_or(&5432);
        let database = self.config.get_dbname().or(self.config.get_user());
        write!(f, ":{port}/{}", database.unwrap_or_default())
    }
}
