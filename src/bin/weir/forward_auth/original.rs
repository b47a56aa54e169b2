//! From a gateway's call to the request that it asks about.
//!
//! Gateways pass on whatever else a client sends, so only the chosen gateway's own headers are read.

use http::{
    HeaderName, HeaderValue, Method, Uri,
    header::{CONTENT_TYPE, Entry, HOST},
    request::Parts,
};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tower_weir::__sidecar::{Input, is_grpc};

use crate::settings::{Gateway, Setup};

const METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// What a gateway may take in a target, and `Uri` does not.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub(super) fn restore(head: &mut Parts, gateway: Gateway, setup: &Setup) -> Result<(), String> {
    let is_described = gateway != Gateway::Envoy;
    let wanted = [
        (&METHOD, is_described),
        (&URI, is_described),
        (
            &FORWARDED_HOST,
            is_described && setup.inputs.contains(&Input::Host),
        ),
        (
            setup.config.client_ip().header_name(),
            setup.inputs.contains(&Input::Address),
        ),
    ];
    let is_missing = |name: &HeaderName| head.headers.get(name).is_none_or(HeaderValue::is_empty);
    let missing: Vec<_> = (wanted
        .iter()
        .filter(|(name, is_wanted)| *is_wanted && is_missing(name)))
    .map(|(name, _)| capitalised(name))
    .collect();
    if !missing.is_empty() {
        return Err(format!(
            "the call lacks {}; configure the gateway to send that",
            missing.join(", ")
        ));
    }
    if is_described {
        head.method = read(head, &METHOD, |text| {
            Method::from_bytes(text.as_bytes()).ok()
        })?;
        head.uri = read(head, &URI, target)?;
        head.headers.remove(HOST);
        if head.headers.contains_key(FORWARDED_HOST) {
            let host = read(head, &FORWARDED_HOST, |host| Some(host.clone()))?;
            head.headers.insert(HOST, host);
        }
    }
    // The layer refuses gRPC with the status 200, which a gateway would take for consent.
    if let Ok(Entry::Occupied(kind)) = head.headers.try_entry(CONTENT_TYPE)
        && is_grpc(kind.get())
    {
        kind.remove();
    }
    Ok(())
}

/// With two lines of it, one could be the client's.
fn read<T>(
    head: &Parts,
    name: &HeaderName,
    parse: impl Fn(&HeaderValue) -> Option<T>,
) -> Result<T, String> {
    let mut lines = head.headers.get_all(name).iter();
    let only = lines.next().filter(|_| lines.next().is_none());
    only.and_then(parse)
        .ok_or_else(|| format!("{} is repeated or is not valid", capitalised(name)))
}

fn target(text: &HeaderValue) -> Option<Uri> {
    let uri: Uri = percent_encode(text.as_bytes(), ESCAPED)
        .to_string()
        .try_into()
        .ok()?;
    uri.into_parts().path_and_query.map(Uri::from)
}

fn capitalised(name: &HeaderName) -> String {
    let word = |word: &str| match word.split_at_checked(1) {
        Some((first, rest)) => first.to_ascii_uppercase() + rest,
        None => String::new(),
    };
    name.as_str()
        .split('-')
        .map(word)
        .collect::<Vec<_>>()
        .join("-")
}
