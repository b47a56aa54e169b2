//! One value that a rule can read from a request: a part of its `key`, or what a condition tests.

use std::sync::Arc;

use http::{
    HeaderName,
    header::{AUTHORIZATION, HOST},
    request::Parts,
};

use super::problem::choose;
#[cfg(feature = "sidecar")]
use super::{claims::Claims, need::Input};
use crate::{
    Key,
    http::{
        field::header_name,
        host,
        key::{self, ClientIp},
        param::Param,
        path, values,
    },
};

pub(super) type Extractor<T = Key> = Arc<dyn Fn(&Parts) -> Option<T> + Send + Sync>;

/// The settings that decide how one rule reads a request.
pub(super) struct Reader<'a> {
    pub(super) client_ip: ClientIp,
    pub(super) paths: Vec<&'a str>,
    pub(super) ignore_path_case: bool,
    pub(super) ignore_case: bool,
    pub(super) tokens: Tokens,
}

/// Whether bearer tokens are verified before the rules run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tokens {
    /// The rules are for an app's own layer.
    InLibrary,
    #[cfg(feature = "sidecar")]
    NotSetUp,
    #[cfg(feature = "sidecar")]
    Verified,
}

#[derive(Clone)]
pub(super) enum Part {
    Ip(ClientIp),
    Global,
    Bearer,
    Basic,
    Path,
    Host,
    Header(HeaderName),
    /// Here and in the variants below, the string is the name of the parameter, cookie or claim.
    Query(Extractor, String),
    Cookie(Extractor, String),
    Param(Arc<Param>, String),
    #[cfg(feature = "sidecar")]
    Claim(String),
}

/// How many readings of a value pass a test. A value has several readings if it is repeated or
/// oddly spelt, because servers disagree on which one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Passing {
    /// No reading passes, or the request does not have the value.
    None,
    Some,
    All,
}

impl Passing {
    fn of(readings: impl IntoIterator<Item = bool>) -> Self {
        let each = readings
            .into_iter()
            .map(|passes| if passes { Self::All } else { Self::None });
        (each.reduce(|a, b| if a == b { a } else { Self::Some })).unwrap_or(Self::None)
    }
}

/// The name in `header:NAME`, if `text` has that form.
pub(super) fn header_reference(text: &str) -> Result<Option<HeaderName>, String> {
    (reference("header", text).map(header_name).transpose()).map_err(|error| error.to_string())
}

fn reference<'a>(kind: &str, text: &'a str) -> Option<&'a str> {
    let (found, name) = text.split_once(':')?;
    found.trim().eq_ignore_ascii_case(kind).then(|| name.trim())
}

impl Part {
    pub(super) fn parse(text: &str, reader: &Reader<'_>) -> Result<Self, String> {
        if let Some(name) = header_reference(text)? {
            return Ok(Self::Header(name));
        }
        if let Some(name) = reference("query", text) {
            let key = key::query(name).map_err(|error| error.to_string())?;
            return Ok(Self::Query(Arc::new(key), name.to_owned()));
        }
        if let Some(name) = reference("cookie", text) {
            let key = key::cookie(name).map_err(|error| error.to_string())?;
            return Ok(Self::Cookie(Arc::new(key), name.to_owned()));
        }
        if let Some(name) = reference("param", text) {
            if reader.paths.is_empty() {
                Err(
                    "a parameter comes from the rule's `path`; add one, such as \"/orgs/{org}/{*rest}\"",
                )?;
            }
            let param = Param::new(&reader.paths, name, reader.ignore_path_case);
            return Ok(Self::Param(
                param.map_err(|error| error.to_string())?.into(),
                name.to_owned(),
            ));
        }
        if let Some(name) = reference("jwt", text) {
            return match reader.tokens {
                _ if name.is_empty() => Err("name the claim, as in \"jwt:sub\"".to_owned()),
                Tokens::InLibrary => Err("only `weir` verifies tokens, by the [jwt] of its file; in an app, verify them in an earlier layer and use `key::extension`".to_owned()),
                #[cfg(feature = "sidecar")]
                Tokens::NotSetUp => Err("a claim needs a verified token; add a [jwt] table, with `jwks`, `issuer` and `audience`".to_owned()),
                #[cfg(feature = "sidecar")]
                Tokens::Verified => Ok(Self::Claim(name.to_owned())),
            };
        }
        // The last five are here only to appear in suggestions. Text in those forms was handled above.
        let options = [
            ("ip", Self::Ip(reader.client_ip.clone())),
            ("global", Self::Global),
            ("bearer", Self::Bearer),
            ("basic", Self::Basic),
            ("path", Self::Path),
            ("host", Self::Host),
            ("header:NAME", Self::Global),
            ("query:NAME", Self::Global),
            ("cookie:NAME", Self::Global),
            ("param:NAME", Self::Global),
            ("jwt:CLAIM", Self::Global),
        ];
        choose(text, &options)
    }

    pub(super) fn extractor(&self) -> Extractor {
        match self.clone() {
            Self::Ip(client_ip) => Arc::new(client_ip.key()),
            Self::Global => Arc::new(key::global()),
            Self::Bearer => unambiguous(AUTHORIZATION, key::bearer_token()),
            Self::Basic => Arc::new(key::basic_user()),
            Self::Path => Arc::new(key::path()),
            Self::Host => unambiguous(HOST, key::host()),
            Self::Header(name) => unambiguous(name.clone(), key::by_header(name)),
            Self::Query(extractor, _) | Self::Cookie(extractor, _) => extractor,
            Self::Param(param, _) => Arc::new(move |request| param.key(request)),
            #[cfg(feature = "sidecar")]
            Self::Claim(name) => unambiguous(AUTHORIZATION, move |request| {
                let mut values = Claims::of(request, &name);
                let only = values
                    .next()
                    .filter(|it| !it.is_empty() && values.next().is_none());
                only.map(Key::from)
            }),
        }
    }

    /// Runs `test` on each reading of this value in `request`. An address and `global` have no readings.
    pub(super) fn test(&self, request: &Parts, test: impl Fn(&[u8]) -> bool) -> Passing {
        let lines = |name| request.headers.get_all(name).into_iter();
        match self {
            Self::Ip(_) | Self::Global => Passing::None,
            _ if self.is_host() => Passing::of(host::named(request).map(|it| test(&it))),
            Self::Host => Passing::None,
            Self::Bearer => {
                Passing::of(lines(&AUTHORIZATION).map(|it| values::bearer(it).is_some_and(&test)))
            }
            Self::Basic => {
                Passing::of(values::basic_user(request).map(|it| !it.is_empty() && test(&it)))
            }
            Self::Path | Self::Param(..) if path::climbs_in_doubt(path::of(request)) => {
                Passing::Some
            }
            Self::Path => Passing::of(path::readings(path::of(request)).map(|it| test(&it))),
            Self::Header(name) => Passing::of(lines(name).map(|it| test(it.as_bytes()))),
            Self::Query(_, name) => {
                Passing::of(values::query(request, name.as_bytes()).map(|it| test(&it)))
            }
            Self::Cookie(_, name) => {
                Passing::of(values::cookie(request, name.as_bytes()).map(|it| test(&it)))
            }
            Self::Param(param, _) => Passing::of(param.values(request).map(|it| test(&it))),
            // Only the first token is verified, and the upstream may use another one.
            #[cfg(feature = "sidecar")]
            Self::Claim(_) if lines_differ(request, &AUTHORIZATION) => Passing::Some,
            // A list in a verified token is not ambiguous, so the claim passes if any of its items does.
            #[cfg(feature = "sidecar")]
            Self::Claim(name) => Passing::of([Claims::of(request, name).any(test)]),
        }
    }

    pub(super) fn key_of(&self, text: &str) -> Result<Key, &'static str> {
        Ok(match self {
            Self::Ip(client_ip) => client_ip.key_of(
                (text.parse())
                    .map_err(|_| "clients are told apart by \"ip\", so list addresses")?,
            ),
            Self::Global => Key::global(),
            _ if text.is_empty() => Err("a key is empty; remove it, or set its variable")?,
            Self::Path => path::normalise(text, path::Reading::Loose).into(),
            Self::Param(param, _) => param.plain(text.as_bytes()).as_slice().into(),
            _ if self.is_host() => host::normalise(text.as_bytes()).as_slice().into(),
            _ => text.into(),
        })
    }

    pub(super) fn is_host(&self) -> bool {
        matches!(self, Self::Host) || matches!(self, Self::Header(name) if name == HOST)
    }

    pub(super) fn has_letters(&self) -> bool {
        !matches!(self, Self::Ip(_) | Self::Global)
    }

    pub(super) fn is_claim(&self) -> bool {
        #[cfg(feature = "sidecar")]
        if matches!(self, Self::Claim(_)) {
            return true;
        }
        false
    }

    /// Whether the value is one that a client cannot choose.
    pub(super) fn is_verified(&self) -> bool {
        self.is_claim() || matches!(self, Self::Ip(_))
    }

    /// Whether a client can send any value here at no cost to itself, because the value is not a
    /// secret and does not select what is served.
    pub(super) fn is_hearsay(&self) -> bool {
        matches!(
            self,
            Self::Basic | Self::Header(_) | Self::Query(..) | Self::Cookie(..)
        ) && !self.is_host()
    }

    #[cfg(feature = "sidecar")]
    pub(super) fn input(&self) -> Option<Input> {
        Some(match self {
            Self::Global | Self::Path => return None,
            Self::Ip(_) => Input::Address,
            Self::Bearer => Input::Header(AUTHORIZATION),
            Self::Basic => Input::User,
            Self::Header(name) if name != HOST => Input::Header(name.clone()),
            Self::Host | Self::Header(_) => Input::Host,
            Self::Query(_, name) => Input::Query(name.clone()),
            Self::Cookie(_, name) => Input::Cookie(name.clone()),
            Self::Param(..) => Input::Param,
            Self::Claim(name) => Input::Claim(name.clone()),
        })
    }

    /// The value's name in messages, where it follows "the".
    pub(super) fn noun(&self) -> String {
        match self {
            Self::Ip(_) => "client address".to_owned(),
            Self::Global => "request".to_owned(),
            Self::Bearer => "bearer token".to_owned(),
            Self::Basic => "user name in Basic authentication".to_owned(),
            Self::Path => "path".to_owned(),
            Self::Host => "host".to_owned(),
            Self::Header(name) => format!("header {name}"),
            Self::Query(_, name) => format!("query parameter {}", name.escape_debug()),
            Self::Cookie(_, name) => format!("cookie {name}"),
            Self::Param(_, name) => format!("path parameter {}", name.escape_debug()),
            #[cfg(feature = "sidecar")]
            Self::Claim(name) => format!("claim {} of a verified token", name.escape_debug()),
        }
    }

    /// Says who gets a quota if this value is the key, as in "each host".
    pub(super) fn words(&self) -> String {
        match self {
            Self::Global => "all clients together".to_owned(),
            Self::Header(name) => format!("each value of {name}"),
            Self::Ip(_) | Self::Bearer | Self::Basic | Self::Path | Self::Host => {
                format!("each {}", self.noun())
            }
            _ => format!("each value of the {}", self.noun()),
        }
    }

    /// An extractor that looks this value up in `table`. If a claim is a list, each item is tried in turn.
    pub(super) fn look_up<T>(
        &self,
        table: impl Fn(Key) -> Option<T> + Send + Sync + 'static,
    ) -> Extractor<T> {
        #[cfg(feature = "sidecar")]
        if let Self::Claim(name) = self.clone() {
            return Arc::new(move |request| {
                let found = Claims::of(request, &name).find_map(|it| table(it.into()));
                found.filter(|_| !lines_differ(request, &AUTHORIZATION))
            });
        }
        let key = self.extractor();
        Arc::new(move |request| table(key(request)?))
    }
}

fn lines_differ(request: &Parts, name: &HeaderName) -> bool {
    let mut lines = request.headers.get_all(name).into_iter();
    let first = lines.next();
    lines.any(|line| Some(line) != first)
}

/// Wraps `key` so that all requests whose `name` header has differing lines share one key. An
/// upstream may read any line of a repeated header, so a client could otherwise put a fresh key on
/// the first line and its real key on the last.
pub(super) fn unambiguous(
    name: HeaderName,
    key: impl Fn(&Parts) -> Option<Key> + Send + Sync + 'static,
) -> Extractor {
    Arc::new(move |request| match lines_differ(request, &name) {
        true => Some(Key::missing()),
        false => key(request),
    })
}
