//! Telling the layer that a response is not the service's own.

/// Marks a response to a request that never reached whatever should have served it.
///
/// Put it in the response's extensions, as a proxy would when it cannot connect to its upstream.
/// Rules that [judge by the response](crate::Rule::adjust) then refund the request, so that an
/// outage is not counted as a client's failed logins. Other rules count it as usual.
///
/// ```
/// use http::{Response, StatusCode};
/// use tower_weir::NotServed;
///
/// let response = Response::builder()
///     .status(StatusCode::BAD_GATEWAY)
///     .extension(NotServed::new())
///     .body(());
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct NotServed;

impl NotServed {
    /// The mark.
    pub const fn new() -> Self {
        Self
    }
}
