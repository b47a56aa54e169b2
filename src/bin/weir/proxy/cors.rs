//! Letting pages on other origins read refusals and limits.
//!
//! Preflights, and who may read the upstream's responses, stay with the upstream.

use http::{
    HeaderMap, HeaderValue,
    header::{
        ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN,
        ACCESS_CONTROL_EXPOSE_HEADERS, ORIGIN, VARY,
    },
};
use tower_weir::RateLimitLayer;

use crate::{settings::CorsOrigins, tokens::has_token};

/// Every header that the limiter writes, in any style. Under `*`, a page that sends cookies could
/// read none of them.
const EXPOSED: HeaderValue = HeaderValue::from_static(
    "retry-after, x-ratelimit-limit, x-ratelimit-remaining, x-ratelimit-reset, ratelimit, \
     ratelimit-policy, grpc-status, grpc-message, grpc-retry-pushback-ms",
);

/// Lets pages from `origins` read the layer's refusals.
pub(crate) fn explain_refusals(layer: RateLimitLayer, origins: CorsOrigins) -> RateLimitLayer {
    layer.on_refusal(move |request, _, mut response| {
        Access::of(&request.headers, &origins).allow(response.headers_mut());
        response
    })
}

/// What one request's origin may read.
pub(super) enum Access {
    /// Every origin is allowed, so nothing depends on the request.
    Public,
    Granted(HeaderValue),
    Denied,
}

impl Access {
    pub(super) fn of(request: &HeaderMap, origins: &CorsOrigins) -> Self {
        match origins {
            CorsOrigins::Any => Self::Public,
            CorsOrigins::Listed(listed) => (request.get(ORIGIN))
                .and_then(|origin| listed.iter().find(|listed| *listed == origin))
                .map_or(Self::Denied, |origin| Self::Granted(origin.clone())),
        }
    }

    /// For a response that the sidecar made.
    pub(super) fn allow(&self, response: &mut HeaderMap) {
        match self {
            Self::Public => {
                response.insert(
                    ACCESS_CONTROL_ALLOW_ORIGIN,
                    const { HeaderValue::from_static("*") },
                );
            }
            Self::Granted(origin) => {
                response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
                response.insert(
                    ACCESS_CONTROL_ALLOW_CREDENTIALS,
                    const { HeaderValue::from_static("true") },
                );
            }
            Self::Denied => {}
        }
        self.expose(response);
    }

    /// For any response. The upstream chooses how full its map is, so this cannot use `append`,
    /// which panics on a full one.
    pub(super) fn expose(&self, response: &mut HeaderMap) {
        if !matches!(self, Self::Denied) && response.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            drop(response.try_append(ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED));
        }
        // A cache must not give one origin's response to another, or to a request that has none.
        let varies = has_token(response, VARY, "origin") || has_token(response, VARY, "*");
        if !matches!(self, Self::Public) && !varies {
            drop(response.try_append(VARY, const { HeaderValue::from_static("origin") }));
        }
    }
}
