//! Where Postgres is, and connecting to the first of its hosts that takes writes.

use std::{
    env, fmt,
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::{net::lookup_host, time::timeout};
use tokio_postgres::{
    Config,
    config::{LoadBalanceHosts, SslMode, SslNegotiation, TargetSessionAttrs},
    error::SqlState,
};

use super::{
    errors::failure,
    options::{FORM, Options},
    passfile,
    session::Session,
    tls::{Encryption, Tls},
};
use crate::store::sql::database::{Failure, PATIENCE, too_slow};

/// The options that are passed on to the driver, as (libpq's name, the driver's name).
const FOR_THE_DRIVER: [(&str, &str); 14] = [
    ("fallback_application_name", "application_name"),
    ("application_name", "application_name"),
    ("channel_binding", "channel_binding"),
    ("connect_timeout", "connect_timeout"),
    ("dbname", "dbname"),
    ("keepalives", "keepalives"),
    ("keepalives_count", "keepalives_retries"),
    ("keepalives_idle", "keepalives_idle"),
    ("keepalives_interval", "keepalives_interval"),
    ("keepalives_retries", "keepalives_retries"),
    ("load_balance_hosts", "load_balance_hosts"),
    ("options", "options"),
    ("sslnegotiation", "sslnegotiation"),
    ("tcp_user_timeout", "tcp_user_timeout"),
];

pub(in crate::store::sql) struct Server {
    /// What all hosts have in common.
    config: Config,
    /// Never empty.
    hosts: Vec<Host>,
    passfile: Option<PathBuf>,
    tls: Tls,
}

struct Host {
    /// A name, an address, or the folder of a Unix socket.
    name: String,
    /// The address to connect to, from `hostaddr`. If it is set, the name is not looked up.
    address: Option<IpAddr>,
    port: u16,
}

impl Server {
    /// `rest` is the URL after `postgres:`. It is left out of errors, as it may hold a password.
    pub(in crate::store::sql) fn parse(rest: &str) -> Result<Self, String> {
        let options = Options::read(rest)?;
        if !matches!(
            options.text("gssencmode")?,
            None | Some("disable" | "prefer")
        ) {
            return Err("GSSAPI is not supported; set gssencmode to disable or prefer".to_owned());
        }
        let attributes = options.text("target_session_attrs")?.unwrap_or("any");
        if !["any", "primary", "read-write", "prefer-standby"].contains(&attributes) {
            return Err("the store must write; set target_session_attrs to primary".to_owned());
        }
        let in_home = || Some(env::home_dir()?.join(".pgpass"));
        Ok(Self {
            config: common_config(&options)?,
            hosts: hosts(&options)?,
            passfile: options
                .text("passfile")?
                .map(PathBuf::from)
                .or_else(in_home),
            tls: Tls::new(&options)?,
        })
    }

    /// Tries each address of each host, with a timeout for each.
    pub(super) async fn connect(&self) -> Result<Session, Failure> {
        let mut hosts: Vec<_> = self.hosts.iter().collect();
        if self.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            let random = RandomState::new();
            hosts.sort_by_key(|host| random.hash_one((&host.name, host.port)));
        }
        let mut failures = Vec::new();
        for host in hosts {
            let addresses = self.in_time(host.addresses()).await;
            let mut last = addresses.as_ref().err().cloned();
            for address in addresses.unwrap_or_default() {
                match self.in_time(self.dial(host, address)).await {
                    Ok(session) => return Ok(session),
                    // Keep a set-up mistake as the error to report. The host's other addresses have
                    // probably failed only because it does not listen on them.
                    Err(_) if last.as_ref().is_some_and(|it| it.is_mistake) => {}
                    Err(failure) => last = Some(failure),
                }
            }
            failures.extend(last.map(|failure| match self.hosts.len() {
                1 => failure,
                _ => failure.at(format_args!("{}:{}", host.name, host.port)),
            }));
        }
        let all = failures.into_iter().reduce(Failure::and);
        Err(all.unwrap_or_else(|| Failure::outage("its name has no address")))
    }

    async fn in_time<T>(
        &self,
        step: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let patience: Duration = *self.config.get_connect_timeout().unwrap_or(&PATIENCE);
        (timeout(patience, step).await).unwrap_or_else(|_| Err(too_slow(patience)))
    }

    /// `address` is `None` for a Unix socket.
    async fn dial(&self, host: &Host, address: Option<IpAddr>) -> Result<Session, Failure> {
        let mut config = self.config.clone();
        config.host(&host.name).port(host.port);
        if let Some(address) = address {
            config.hostaddr(address);
        }
        if config.get_password().is_none()
            && let Some(password) = self.password_from_file(host)
        {
            config.password(password);
        }
        let mut plain = config.clone();
        (plain.ssl_mode(SslMode::Disable)).ssl_negotiation(SslNegotiation::Postgres);
        let unencrypted = async || Session::open(&plain, None).await;
        if address.is_none() || self.tls.encryption == Encryption::Never {
            return unencrypted().await.map_err(failure);
        }

        let connector = self.tls.connector().map_err(Failure::mistake)?;
        let error = match Session::open(config.ssl_mode(SslMode::Require), Some(connector)).await {
            Ok(session) => return Ok(session),
            Err(error) => error,
        };
        // Whether TLS may be the cause: the handshake failed, or pg_hba.conf has no line for TLS.
        let is_for_tls =
            (error.code()).is_none_or(|it| *it == SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
        let first = failure(error);
        if self.tls.encryption == Encryption::Always || !(is_for_tls && first.is_mistake) {
            return Err(first);
        }
        if self.tls.checks() {
            tracing::warn!(
                why = first.why,
                "trying Postgres without TLS, as sslmode allows; set it to verify-full to forbid that"
            );
        }
        unencrypted().await.map_err(|error| match failure(error) {
            second if second.is_mistake && second != first => first.and(second.at("without TLS")),
            second => second,
        })
    }

    /// The file is read for each connection, so that the password can change.
    fn password_from_file(&self, host: &Host) -> Option<Vec<u8>> {
        let logged_in = env::var("USER").unwrap_or_default();
        let user = self.config.get_user().unwrap_or(&logged_in);
        let is_local = host.name == usual_socket_folder();
        let name = if is_local { "localhost" } else { &host.name };
        let (port, database) = (host.port.to_string(), self.config.get_dbname());
        passfile::find(
            self.passfile.as_ref()?,
            [name, &port, database.unwrap_or(user), user],
        )
    }
}

impl Host {
    async fn addresses(&self) -> Result<Vec<Option<IpAddr>>, Failure> {
        if self.address.is_some() || (cfg!(unix) && self.name.starts_with('/')) {
            return Ok(vec![self.address]);
        }
        let found = lookup_host((&*self.name, self.port)).await;
        Ok((found.map_err(Failure::outage)?.map(|it| Some(it.ip()))).collect())
    }
}

fn common_config(options: &Options) -> Result<Config, String> {
    let mut settings = "application_name=tower-weir".to_owned();
    for (name, drivers_name) in FOR_THE_DRIVER {
        let Some(value) = options.text(name)? else {
            continue;
        };
        let value = value.replace('\\', r"\\").replace('\'', r"\'");
        settings += &format!(" {drivers_name}='{value}'");
        if settings.parse::<Config>().is_err() {
            return Err(format!("the value of {name} is not valid"));
        }
    }
    let mut config: Config = settings.parse().map_err(|_| FORM)?;
    if let Some(user) = options.text("user")? {
        config.user(user);
    }
    if let Some(password) = options.bytes("password") {
        config.password(password);
    }
    // A standby is of no use to the store, so the next host is tried.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(config)
}

fn hosts(options: &Options) -> Result<Vec<Host>, String> {
    let (names, addresses) = (options.list("host")?, options.list("hostaddr")?);
    let (ports, count) = (
        options.list("port")?,
        names.len().max(addresses.len()).max(1),
    );
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    if !(fits(&names) && fits(&addresses) && (fits(&ports) || ports.len() == 1)) {
        return Err(
            "give one port, or as many of host, hostaddr and port as of each other".to_owned(),
        );
    }
    let host = |index: usize| {
        let given = |it: &&&str| !it.is_empty();
        let address = addresses.get(index).filter(given);
        let name = names.get(index).filter(given).or(address);
        let port = ports.get(index).or(ports.first()).filter(given);
        Ok(Host {
            name: name.copied().unwrap_or_else(usual_socket_folder).to_owned(),
            address: (address.map(|it| it.parse()).transpose())
                .map_err(|_| "hostaddr is not an address")?,
            port: port.map_or(Ok(5432), |it| it.parse()).map_err(|_| FORM)?,
        })
    };
    (0..count).map(host).collect()
}

/// The default folder for Unix sockets. libpq has one of these compiled in, depending on how it was
/// packaged.
fn usual_socket_folder<'a>() -> &'a str {
    let mut folders = ["/var/run/postgresql", "/tmp"].into_iter();
    (folders.find(|folder| cfg!(unix) && Path::new(folder).is_dir())).unwrap_or("localhost")
}

/// The first host, its port and the database.
impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Host { name, port, .. } = &self.hosts[0];
        let database = self.config.get_dbname().or(self.config.get_user());
        write!(f, "{name}:{port}/{}", database.unwrap_or_default())
    }
}
