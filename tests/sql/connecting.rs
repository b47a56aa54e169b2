//! Connecting to Postgres: psql and `weir` get the same URL and environment, and must agree.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    process::{Command, Stdio},
};

use tempfile::TempDir;
use tower_weir::SqlStore;

use crate::support::{
    postgres::{PASSWORD, Postgres, program},
    process::{Process, free_port, output},
};

struct Trial {
    server: Postgres,
    home: TempDir,
}

impl Trial {
    /// Makes `root.crt` as Postgres's manual does, and a second root of the same name that has signed nothing.
    fn new() -> Self {
        let this = Self {
            server: Postgres::start(),
            home: TempDir::new().unwrap(),
        };
        for root in ["root", "stranger"] {
            this.sh(&format!(
                "openssl req -new -nodes -keyout {root}.key -subj /CN=root -out request
                 openssl x509 -req -in request -days 9 -extfile /etc/ssl/openssl.cnf -extensions v3_ca -signkey {root}.key -out {root}.crt"
            ));
        }
        this
    }

    /// Runs in the client's home, where `$SERVER` is the server's folder.
    fn sh(&self, script: &str) {
        let mut shell = Command::new("sh");
        output(
            shell
                .args(["-ec", script])
                .env("SERVER", self.server.folder())
                .current_dir(&self.home),
        );
    }

    /// With no `extensions`, the certificate is of version 1 under OpenSSL 3.0.
    fn issue(&self, file: &str, name: &str, issuer: &str, days: i32, extensions: &str) {
        fs::write(self.home.path().join("extensions"), extensions).unwrap();
        let extensions = if extensions.is_empty() {
            ""
        } else {
            "-extfile extensions"
        };
        self.sh(&format!(
            "openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout {file}.key -subj '/CN={name}' -out request
             openssl x509 -req -in request -days {days} -CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial {extensions} -out {file}.crt"
        ));
    }

    /// The server presents the certificates of `chain`, and has the key of the first.
    fn present(&self, chain: &[&str]) {
        let (files, key) = (chain.join(".crt "), chain[0]);
        self.sh(&format!(
            "cat {files}.crt > $SERVER/cert.pem; cat {key}.key > $SERVER/key.pem"
        ));
        self.server.set(&[]);
    }

    /// `case` is any variables and then a URL, in which PORT, PASSWORD and SOCKET stand for the server's.
    #[track_caller]
    fn both(&self, connect: bool, case: &str) {
        let socket = self.server.folder().display().to_string();
        let filled = (case
            .replace("=PASSWORD", &format!("={PASSWORD}"))
            .replace(":PASSWORD", &format!(":{PASSWORD}")))
        .replace(":PORT", &format!(":{}", self.server.port))
        .replace("=PORT", &format!("={}", self.server.port))
        .replace("SOCKET", &socket);
        let (variables, url) = filled.rsplit_once(' ').unwrap_or(("", &filled));
        let client = |path: &std::ffi::OsStr| {
            let mut command = Command::new(path);
            command
                .env_clear()
                .env("HOME", self.home.path())
                .current_dir(&self.home);
            command.envs(variables.split(' ').filter_map(|it| it.split_once('=')));
            command
        };
        let psql = client(program("psql", self.home.path()).get_program())
            .args(["-Xwc", "SELECT", url])
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&psql.stderr);
        assert_eq!(psql.status.success(), connect, "psql, on {case}: {said}");

        let config = format!(
            "listen = '127.0.0.1:{}'\nupstream = 'http://127.0.0.1:{}'\n\
             store = {{ postgres = '{url}', namespace = 'test', required = true }}\nrule = [{{ name = 'a', key = 'ip', limit = '1/s' }}]",
            free_port(),
            free_port(),
        );
        fs::write(self.home.path().join("weir.toml"), config).unwrap();
        let mut weir = client(env!("CARGO_BIN_EXE_weir").as_ref());
        let mut weir = Process::spawn(
            weir.args(["run", "--config", "weir.toml"])
                .stderr(Stdio::piped()),
        );
        let mut said = String::new();
        let has_started = BufReader::new(weir.0.stderr.take().unwrap())
            .lines()
            .any(|line| {
                said += &line.unwrap();
                said.contains("listening")
            });
        assert_eq!(has_started, connect, "weir, on {case}: {said}");
        assert!(!said.contains(PASSWORD), "{said}");
    }

    /// By address, and by name.
    #[track_caller]
    fn with(&self, options: &str, connect: [bool; 2]) {
        for (host, connect) in ["127.0.0.1", "localhost"].into_iter().zip(connect) {
            self.both(
                connect,
                &format!("postgres://app:PASSWORD@{host}:PORT/postgres?{options}"),
            );
        }
    }
}

const CA: &str = "sslmode=verify-ca&sslrootcert=root.crt";
const FULL: &str = "sslmode=verify-full&sslrootcert=root.crt";
const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";

#[test]
fn the_certificates_of_the_manual_are_judged_as_psql_does() {
    let trial = Trial::new();
    trial.issue("server", "localhost", "root", 9, "");
    trial.present(&["server"]);
    for version in ["TLSv1.2", "TLSv1.3"] {
        trial
            .server
            .set(&[&format!("ssl_max_protocol_version = '{version}'")]);
        trial.with("sslmode=require&channel_binding=require", [true, true]);
        trial.with(FULL, [false, true]);
    }
    trial.with("", [true, true]);
    trial.with(CA, [true, true]);
    trial.with("sslmode=require&sslrootcert=root.crt", [true, true]);
    for mode in ["require", "verify-ca", "verify-full"] {
        trial.with(
            &format!("sslmode={mode}&sslrootcert=stranger.crt"),
            [false, false],
        );
    }
    trial.with("sslmode=prefer&sslrootcert=stranger.crt", [true, true]);
    trial.with("sslmode=verify-ca&sslrootcert=server.crt", [false, false]);
    trial.with("sslmode=verify-full", [false, false]);
    trial.both(
        true,
        &format!("postgres://app:PASSWORD@localhost:PORT/postgres?hostaddr=127.0.0.1&{FULL}"),
    );
    trial.both(
        false,
        &format!("postgres://app:PASSWORD@db.example:PORT/postgres?hostaddr=127.0.0.1&{FULL}"),
    );

    for (names, connect) in [
        ("", [false, true]),
        (
            "-addext subjectAltName=IP:127.0.0.1,DNS:other",
            [true, false],
        ),
    ] {
        trial.sh(&format!("openssl req -new -x509 -days 9 -nodes -text -out own.crt -keyout own.key -subj /CN=localhost {names}"));
        trial.present(&["own"]);
        trial.with("sslmode=verify-ca&sslrootcert=own.crt", [true, true]);
        trial.with("sslmode=verify-full&sslrootcert=own.crt", connect);
        trial.with(CA, [false, false]);
    }
}

#[test]
fn a_chain_that_psql_refuses_is_refused() {
    let trial = Trial::new();
    let (names, other) = ("subjectAltName=DNS:localhost", "subjectAltName=DNS:other");
    let constrained = format!("{AUTHORITY}\nnameConstraints=critical,permitted;DNS:example.com");
    let cannot_sign = format!("{AUTHORITY}\nkeyUsage=digitalSignature");
    for ((issuer, issuers_days), (leaf, days), connect) in [
        ((AUTHORITY, 9), ("", 9), true),
        ((AUTHORITY, 9), (names, 9), true),
        ((AUTHORITY, 9), ("basicConstraints=CA:FALSE", 9), true),
        ((AUTHORITY, 9), (other, 9), false),
        ((AUTHORITY, 9), ("", -1), false),
        ((AUTHORITY, -1), ("", 9), false),
        ((AUTHORITY, 9), ("extendedKeyUsage=clientAuth", 9), false),
        ((AUTHORITY, 9), ("1.2.3.4=critical,ASN1:NULL", 9), false),
        ((AUTHORITY, 9), ("keyUsage=keyCertSign", 9), false),
        ((AUTHORITY, 9), ("nsCertType=client", 9), false),
        (
            (AUTHORITY, 9),
            ("nsCertType=server\nkeyUsage=digitalSignature", 9),
            true,
        ),
        (("", 9), ("", 9), false),
        (("basicConstraints=CA:FALSE", 9), ("", 9), false),
        ((&cannot_sign, 9), ("", 9), false),
        ((&constrained, 9), (names, 9), false),
    ] {
        trial.issue("middle", "middle", "root", issuers_days, issuer);
        trial.issue("server", "localhost", "middle", days, leaf);
        trial.present(&["server", "middle"]);
        println!("{issuer:?} for {issuers_days} days, {leaf:?} for {days}");
        trial.with(FULL, [false, connect]);
    }
    for (length, connect) in [(1, true), (0, false)] {
        trial.issue(
            "upper",
            "upper",
            "root",
            9,
            &format!("{AUTHORITY},pathlen:{length}"),
        );
        trial.issue("middle", "middle", "upper", 9, AUTHORITY);
        trial.issue("server", "*.db.example", "middle", 9, "");
        trial.present(&["server", "middle", "upper"]);
        for (host, is_named) in [
            ("a.db.example", true),
            ("a.b.db.example", false),
            ("db.example", false),
        ] {
            let url =
                format!("postgres://app:PASSWORD@{host}:PORT/postgres?hostaddr=127.0.0.1&{FULL}");
            trial.both(connect && is_named, &url);
        }
    }
    // The root file can have the intermediates, but not only those.
    trial.issue("middle", "middle", "root", 9, AUTHORITY);
    trial.issue("server", "localhost", "middle", 9, "");
    trial.present(&["server"]);
    trial.sh("cat middle.crt root.crt > both.crt");
    trial.with("sslmode=verify-full&sslrootcert=both.crt", [false, true]);
    trial.with("sslmode=verify-full&sslrootcert=middle.crt", [false, false]);
    // An issuer's name constraints hold for a common name too.
    trial.issue("middle", "middle", "root", 9, &constrained);
    trial.issue(
        "server",
        "db.example",
        "middle",
        9,
        "basicConstraints=CA:FALSE",
    );
    trial.present(&["server", "middle"]);
    trial.both(
        false,
        &format!("postgres://app:PASSWORD@db.example:PORT/postgres?hostaddr=127.0.0.1&{FULL}"),
    );
}

#[test]
fn client_certificates_and_sockets_work_as_in_psql() {
    let trial = Trial::new();
    trial
        .server
        .sql("CREATE ROLE robot LOGIN SUPERUSER; CREATE ROLE plain LOGIN SUPERUSER");
    trial.issue("robot", "robot", "root", 9, "");
    trial.issue("forged", "robot", "stranger", 9, "");
    trial.sh("cp root.crt $SERVER; chmod a+r $SERVER/root.crt; cd $SERVER/data; rules=$(cat pg_hba.conf)
              printf 'hostssl all robot all cert\nhostssl all plain all reject\nhostnossl all plain all trust\n%s' \"$rules\" > pg_hba.conf");
    trial.server.set(&["ssl_ca_file = '../root.crt'"]);
    let robot = "postgres://robot@127.0.0.1:PORT/postgres";
    trial.both(false, robot);
    trial.both(true, &format!("{robot}?sslcert=robot.crt&sslkey=robot.key"));
    trial.both(
        true,
        &format!("PGSSLCERT=robot.crt PGSSLKEY=robot.key {robot}"),
    );
    trial.both(
        false,
        &format!("{robot}?sslcert=forged.crt&sslkey=forged.key"),
    );
    trial.both(
        false,
        &format!("{robot}?sslcert=robot.crt&sslkey=forged.key"),
    );
    trial.both(true, "postgres://plain@127.0.0.1:PORT/postgres");
    trial.both(
        false,
        "postgres://plain@127.0.0.1:PORT/postgres?sslmode=require",
    );
    trial.both(
        true,
        "postgres://app:PASSWORD@/postgres?host=SOCKET&port=PORT&sslmode=require",
    );
    trial.both(
        true,
        "PGHOST=SOCKET PGPORT=PORT PGSSLMODE=verify-full postgres://app:PASSWORD@/postgres",
    );

    trial.sh("mkdir .postgresql; cp robot.crt .postgresql/postgresql.crt; cp robot.key .postgresql/postgresql.key");
    trial.both(true, robot);
    trial.sh("cp stranger.crt .postgresql/root.crt");
    trial.both(false, &format!("{robot}?sslmode=require"));
}

#[test]
fn the_environment_applies_where_the_url_is_silent_as_in_psql() {
    let trial = Trial::new();
    let (bare, whole) = (
        "postgres://app@127.0.0.1:PORT/postgres",
        "postgres://app:PASSWORD@127.0.0.1:PORT/postgres",
    );
    trial.both(false, bare);
    trial.both(true, &format!("PGPASSWORD=PASSWORD {bare}"));
    trial.both(true, &format!("{bare}?password=PASSWORD"));
    trial.both(
        true,
        &format!("PGPASSWORD=wrong PGPORT=1 PGUSER=none PGDATABASE=none {whole}"),
    );
    trial.both(false, &format!("PGSSLMODE=verify-full {whole}"));
    trial.both(
        false,
        &format!("PGSSLMODE=verify-ca PGSSLROOTCERT=root.crt {whole}"),
    );
    trial.both(
        true,
        &format!("PGSSLMODE=verify-full {whole}?sslmode=require"),
    );
    trial.both(true, "PGHOST=127.0.0.1 PGPORT=PORT PGUSER=app PGPASSWORD=PASSWORD PGDATABASE=postgres postgres://");
    trial.both(
        true,
        "postgres://none@127.0.0.1:1/none?user=app&password=PASSWORD&port=PORT&dbname=postgres",
    );
    trial.both(
        true,
        &format!("{whole}?target_session_attrs=primary&gssencmode=disable&application_name=it%27s"),
    );
    trial.both(
        true,
        &format!("{whole}?options=-c%20work_mem%3D1MB&keepalives_count=3"),
    );
    for accepted in [
        "sslmode=allow",
        "sslmode=disable",
        "sslsni=0",
        "tcp_user_timeout=9000",
        "keepalives=1&keepalives_idle=30&keepalives_interval=5",
    ] {
        trial.both(true, &format!("{whole}?{accepted}"));
    }
    for refused in [
        "sslmode=verify-full&sslrootcert=",
        "options=-cnone%3D1",
        "pgbouncer=true",
        "sslmode=",
        "gssencmode=require",
        "target_session_attrs=standby",
    ] {
        trial.both(false, &format!("{whole}?{refused}"));
    }

    let file = trial.home.path().join(".pgpass");
    fs::write(
        &file,
        format!(
            "# note\n*:1:*:app:wrong\r\n127.0.0.1:*:postgres:a\\pp:{PASSWORD}\r\n*:*:*:*:wrong"
        ),
    )
    .unwrap();
    for (mode, connect) in [(0o644, false), (0o600, true)] {
        fs::set_permissions(&file, fs::Permissions::from_mode(mode)).unwrap();
        trial.both(connect, bare);
    }
    trial.both(false, &format!("{bare}?passfile=none"));

    trial.server.set(&["ssl = off"]);
    trial.both(true, whole);
    trial.both(false, &format!("PGSSLMODE=require {whole}"));
}

#[test]
fn a_host_that_hangs_or_cannot_write_is_passed_over_as_in_psql() {
    let (trial, standby) = (Trial::new(), Postgres::start());
    standby.set(&["default_transaction_read_only = on"]);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for first in [
        silent.local_addr().unwrap().port(),
        free_port(),
        standby.port,
    ] {
        let options = "connect_timeout=2&target_session_attrs=read-write";
        trial.both(
            true,
            &format!("postgres://app:PASSWORD@127.0.0.1:{first},127.0.0.1:PORT/postgres?{options}"),
        );
    }
    let tables = "SELECT count(*) FROM pg_tables WHERE tablename = 'weir_counters'";
    assert_eq!([trial.server.sql(tables), standby.sql(tables)], ["1", "0"]);

    // psql would wait for ever without a timeout.
    let url = (trial.server.url()).replace('@', &format!("@{},", silent.local_addr().unwrap()));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.block_on(SqlStore::connect(url)).unwrap();
}

#[tokio::test]
async fn an_error_names_the_option_and_tells_a_mistake_from_an_outage() {
    let mut server = Postgres::start();
    let url = server.url();
    for (url, why) in [
        (
            format!("{url}?pgbouncer=true"),
            "\"pgbouncer\" is not supported",
        ),
        (format!("{url}?gssencmode=require"), "gssencmode"),
        (
            format!("{url}?sslmode=verify-full&sslrootcert="),
            "sslrootcert is empty",
        ),
        (format!("{url}?connect_timeout=soon"), "connect_timeout"),
        (format!("{url}?password=a&{PASSWORD}=b"), "percent-encode"),
        (format!("{url}?sslmode=verify-full"), "certificate"),
        (format!("{url}?sslrootcert=system"), "certificate"),
        (format!("{url}none"), "does not exist"),
        (
            url.replace(PASSWORD, "wrong"),
            "password authentication failed",
        ),
        (url.replace(&format!(":{PASSWORD}"), ""), "password missing"),
        (
            "sqlite:///no/such/folder/counts.db".to_owned(),
            "cannot be opened",
        ),
    ] {
        let error = SqlStore::connect(&url).await.unwrap_err();
        let said = error.to_string();
        assert!(
            said.contains(why) && !said.contains(PASSWORD) && !error.is_outage(),
            "{url}: {error:?}"
        );
    }
    server.crash();
    assert!(SqlStore::connect(&url).await.unwrap_err().is_outage());
}
