//! Finding out why a request has no key, for the one warning that a rule gives.

use std::{
    any::type_name,
    fmt,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, OnceLock},
};

use http::{header::CONTENT_TYPE, request::Parts};

use super::{peer, rejection::is_grpc};
use crate::Key;

pub(crate) enum Cause {
    NoPeer {
        is_grpc: bool,
    },
    /// The request lacks the extension whose type has this name.
    NoExtension(&'static str),
    Other,
    /// The rule is not for HTTP, so all that is known is that its closure gave no key.
    Closure,
}

/// An extension that [`Cause::find`] adds to its copy of a request. If an extractor then fails to
/// find another extension, it records that extension's type name here.
#[derive(Clone, Default)]
struct Missed(Arc<OnceLock<&'static str>>);

pub(super) fn note_extension<T>(request: &Parts) {
    if let Some(Missed(name)) = request.extensions.get() {
        name.get_or_init(type_name::<T>);
    }
}

impl Cause {
    /// A closure cannot be inspected, so this runs `key` again, on a copy of the request that is
    /// sure to have a peer address.
    pub(crate) fn find(request: &Parts, key: impl FnOnce(&Parts) -> Option<Key>) -> Self {
        let (mut copy, missed) = (request.clone(), Missed::default());
        copy.extensions.insert(missed.clone());
        let had_peer = peer(request).is_some();
        if !had_peer {
            let peer = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
            copy.extensions.insert(peer);
            #[cfg(feature = "axum")]
            copy.extensions.insert(axum::extract::ConnectInfo(peer));
        }
        let has_key = key(&copy).is_some();
        match missed.0.get() {
            _ if has_key && !had_peer => Self::NoPeer {
                is_grpc: request.headers.get(CONTENT_TYPE).is_some_and(is_grpc),
            },
            Some(name) => Self::NoExtension(name),
            None => Self::Other,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPeer { is_grpc: true } => f.write_str(
                "The key is by address, and the request has no `SocketAddr`. With tonic, read `TcpConnectInfo` \
                 in the key closure, and pass its address to `ClientIp::key_of`.",
            ),
            Self::NoPeer { is_grpc: false } => f.write_str(
                "The key is by address, and the server recorded none. With axum, serve the app with \
                 `into_make_service_with_connect_info::<SocketAddr>()`.",
            ),
            Self::NoExtension(name) => write!(
                f,
                "It has no extension `{name}`. The layer that inserts it must run before the limit: add it \
                 after the limit with `Router::layer`, and before it with a `ServiceBuilder` or tonic."
            ),
            Self::Other => f.write_str(
                "It lacks the header or other value that the key is read from, or the layer that adds that \
                 runs after this one.",
            ),
            Self::Closure => f.write_str("The key closure returned `None`."),
        }
    }
}
