//! The field names that JSON logs use for each part of a request.

use std::{fmt, str::FromStr};

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Field {
    Time,
    Client,
    Forwarded,
    Method,
    Path,
    Query,
    Host,
    Status,
}

impl Field {
    /// nginx's variables come first, then the names of Istio, Envoy Gateway, Cloudflare and Google, and then
    /// other common names. A name for the path with its query comes before a name for the path alone.
    fn usual_names(self) -> &'static [&'static str] {
        match self {
            Self::Time => &[
                "msec",
                "time_iso8601",
                "time_local",
                "start_time",
                "EdgeStartTimestamp",
                "timestamp",
                "@timestamp",
                "time",
                "ts",
            ],
            Self::Client => &[
                "remote_addr",
                ENVOYS_CLIENT,
                "ClientIP",
                "httpRequest.remoteIp",
                "client_ip",
                "remote_ip",
                "client.ip",
                "source.ip",
                "req.remoteAddress",
                "client",
                "ip",
            ],
            Self::Forwarded => &["http_x_forwarded_for", "x_forwarded_for", "x-forwarded-for"],
            Self::Method => &[
                "request_method",
                "method",
                "ClientRequestMethod",
                "httpRequest.requestMethod",
                "http.request.method",
                "req.method",
            ],
            Self::Path => &[
                "request_uri",
                "x-envoy-origin-path",
                "ClientRequestURI",
                "httpRequest.requestUrl",
                "request",
                "path",
                "uri",
                "ClientRequestPath",
                "url.original",
                "url.path",
                "url",
                "req.url",
            ],
            Self::Query => &[
                "args",
                "query_string",
                "request_query",
                "url.query",
                "query",
            ],
            Self::Host => &[
                "http_host",
                "vhost",
                "authority",
                ":authority",
                "ClientRequestHost",
                "url.domain",
                "host",
            ],
            Self::Status => &[
                "status",
                "response_code",
                "EdgeResponseStatus",
                "httpRequest.status",
                "status_code",
                "http.response.status_code",
                "res.statusCode",
            ],
        }
    }
}

pub(super) const ENVOYS_CLIENT: &str = "downstream_remote_address";

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |it| f.write_str(it.get_name()))
    }
}

/// The value of one `--field`.
#[derive(Clone)]
pub(crate) struct Named {
    field: Field,
    name: String,
}

impl FromStr for Named {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = text.split_once('=').and_then(|(field, name)| {
            let (field, name) = (
                Field::from_str(field.trim(), true).ok()?,
                name.trim().to_owned(),
            );
            (!name.is_empty()).then_some(Self { field, name })
        });
        named.ok_or_else(|| {
            let fields: Vec<_> = Field::value_variants()
                .iter()
                .map(Field::to_string)
                .collect();
            format!(
                "write FIELD=NAME, such as client=remote_addr, where FIELD is one of {}",
                fields.join(", ")
            )
        })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Names(pub(crate) Vec<Named>);

impl Names {
    pub(super) fn given(&self, field: Field) -> Option<&str> {
        self.0
            .iter()
            .rfind(|it| it.field == field)
            .map(|it| &*it.name)
    }

    /// The names to look for `field` under, in the order in which they are tried.
    pub(super) fn of(&self, field: Field) -> impl Iterator<Item = &str> {
        let given = self.given(field);
        let usual = field.usual_names().iter().filter(move |_| given.is_none());
        given.into_iter().chain(usual.copied())
    }
}
