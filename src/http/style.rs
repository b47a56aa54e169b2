//! A layer's settings for HTTP.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, request::Parts};

use super::headers::Headers;
use crate::{Error, Refusal, error::Quoted};

type Hook = dyn Fn(&Parts, &Refusal, Response<Bytes>) -> Response<Bytes> + Send + Sync;

/// How a layer speaks HTTP.
#[derive(Clone, Default)]
pub(crate) struct Style {
    pub(crate) headers: Headers,
    pub(crate) expose_decision: bool,
    pub(crate) expose_receipt: bool,
    pub(crate) expose_report: bool,
    /// Printable ASCII.
    pub(super) help: Option<Arc<str>>,
    pub(crate) hook: Option<Arc<Hook>>,
}

/// How much of an admitted request's outcomes is shown to anyone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Nothing,
    NearestQuota,
    EveryQuota,
}

impl Style {
    #[inline]
    pub(crate) fn detail(&self) -> Detail {
        match self.headers {
            headers if headers.lists_every_quota() => Detail::EveryQuota,
            Headers::None if !self.expose_decision => Detail::Nothing,
            _ => Detail::NearestQuota,
        }
    }

    pub(crate) fn set_help(&mut self, link: &str) -> Result<(), Error> {
        if link.is_empty()
            || link.len() > 2_048
            || !link.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(Error::new(format!(
                "{} is not a link; write a percent-encoded URL of at most 2,048 bytes",
                Quoted(link)
            )));
        }
        self.help = Some(link.into());
        Ok(())
    }
}
