//! libpq's connection options, read from a URL, with the environment supplying any that the URL leaves out.

use std::{collections::BTreeMap, env};

use percent_encoding::percent_decode_str;

use crate::error::Quoted;

pub(super) const FORM: &str = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode any special characters in a password";

/// Each option that is accepted, and the environment variable that supplies its default.
const KNOWN: [(&str, Option<&str>); 31] = [
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("keepalives_retries", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
    // These make no difference to the store.
    ("client_encoding", None),
    ("gsslib", None),
    ("krbsrvname", None),
    ("sslcompression", None),
];

/// Variables that the store ignores. With one of them set, psql could refuse a server that the
/// store accepts, or connect to a different server.
const UNREAD_VARIABLES: [&str; 6] = [
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
    "PGSERVICE",
    "PGSSLCRL",
    "PGSSLCRLDIR",
    "PGSSLMINPROTOCOLVERSION",
];

/// The values are bytes, as a password need not be UTF-8.
#[derive(Default)]
pub(super) struct Options(BTreeMap<&'static str, Vec<u8>>);

impl Options {
    /// `rest` is the URL after `postgres:`. No error shows any part of it that could be a password.
    pub(super) fn read(rest: &str) -> Result<Self, String> {
        let rest = rest.strip_prefix("//").ok_or(FORM)?;
        let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = base.split_once('/').unwrap_or((base, ""));
        // A stray `@` suggests a password with unescaped special characters. Part of that password
        // would be taken for the host, and be shown in errors.
        if rest.matches('@').count() > usize::from(authority.contains('@')) {
            return Err(FORM.to_owned());
        }
        let (account, hosts) = authority.split_once('@').unwrap_or(("", authority));
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).unzip();

        let mut options = Self::from_query(query)?;
        let has_empty_root = options.0.get("sslrootcert").is_some_and(Vec::is_empty);
        for (name, value) in [
            ("user", user),
            ("password", password),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
            ("dbname", database),
        ] {
            if !value.is_empty() {
                let decoded = || percent_decode_str(value).collect();
                options.0.entry(name).or_insert_with(decoded);
            }
        }
        for (name, variable) in KNOWN {
            if let Some(value) = variable.and_then(env::var_os) {
                options.0.entry(name).or_insert(value.into_encoded_bytes());
            }
        }
        // An empty value may come from an unset variable in a template. Refuse it, because the
        // default would be less secure than was meant.
        match ["sslmode", "channel_binding"]
            .into_iter()
            .find(|it| options.0.get(it).is_some_and(Vec::is_empty))
            .or(has_empty_root.then_some("sslrootcert"))
        {
            Some(name) => Err(format!("{name} is empty; give it a value, or remove it")),
            None => Ok(options),
        }
    }

    fn from_query(query: &str) -> Result<Self, String> {
        let mut options = Self::default();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = match pair.split_once('=').unwrap_or_default() {
                // JDBC's spelling, which libpq takes too.
                ("ssl", "true") => ("sslmode", "require"),
                other => other,
            };
            let Some(&(name, _)) = KNOWN.iter().find(|(known, _)| *known == name) else {
                // After an unescaped `&` in a password, this name is part of the password, so do
                // not show it.
                return Err(if name.is_empty() || options.0.contains_key("password") {
                    format!("{FORM}; check the options after `?` too")
                } else {
                    let name = Quoted(name);
                    format!("{name} is not supported; check the options after `?`, and remove it")
                });
            };
            let held = options.0.entry(name).or_default();
            match name {
                "host" | "hostaddr" | "port" if !held.is_empty() => held.push(b','),
                _ => held.clear(),
            }
            held.extend(percent_decode_str(value));
        }
        Ok(options)
    }

    /// The option's value, or `None` if it is missing or empty.
    pub(super) fn bytes(&self, name: &str) -> Option<&[u8]> {
        let value = self.0.get(name).filter(|value| !value.is_empty());
        value.map(Vec::as_slice)
    }

    pub(super) fn text(&self, name: &str) -> Result<Option<&str>, String> {
        (self.bytes(name).map(str::from_utf8).transpose())
            .map_err(|_| format!("{name} is not UTF-8"))
    }

    /// Splits an option that has a comma-separated value for each host.
    pub(super) fn list(&self, name: &str) -> Result<Vec<&str>, String> {
        let text = self.text(name)?;
        Ok(text.map_or(Vec::new(), |text| text.split(',').collect()))
    }
}

pub(in crate::store::sql) fn warn_of_unread_variables() {
    for variable in UNREAD_VARIABLES {
        if env::var_os(variable).is_some() {
            tracing::warn!("{variable} is set, but the Postgres store does not apply it");
        }
    }
    if env::home_dir().is_some_and(|home| home.join(".postgresql/root.crl").exists()) {
        tracing::warn!(
            "~/.postgresql/root.crl is there, but the Postgres store does not check for revoked certificates"
        );
    }
}

/// Splits `host`, `host:port` or `[address]:port`.
fn host_and_port(text: &str) -> (&str, &str) {
    match text.strip_prefix('[').and_then(|it| it.split_once(']')) {
        Some((address, rest)) => (address, rest.strip_prefix(':').unwrap_or(rest)),
        None => text.split_once(':').unwrap_or((text, "")),
    }
}
