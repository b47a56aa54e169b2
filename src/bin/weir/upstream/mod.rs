//! The side that faces the upstream: connections to it, and what is sent over them.

mod dial;
mod download;
mod exchange;
mod http1;
mod http2;
mod socket;
mod upload;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use http::{Request, Response, Version};

pub(crate) use self::{
    dial::Dialer,
    download::Download,
    exchange::{Exchange, Failure},
    upload::{Progress, Upload},
};
use crate::{
    error::BoxError,
    settings::{Origin, Tuning},
};

const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// The one server that requests go to. A request has no way to choose another.
pub(crate) struct Upstream {
    http1: Arc<http1::Pool>,
    http2: http2::Pool,
}

impl Upstream {
    pub(crate) fn new(origin: &Origin, tuning: Tuning) -> Result<Arc<Self>, BoxError> {
        let dialer = Dialer::new(origin, tuning.connect_timeout)?;
        let upstream = Arc::new(Self {
            http1: http1::Pool::new(dialer.clone(), tuning),
            http2: http2::Pool::new(dialer, tuning),
        });
        tokio::spawn(sweep(Arc::downgrade(&upstream)));
        Ok(upstream)
    }

    /// Sends `request` in its own version of HTTP.
    pub(crate) async fn send(
        &self,
        request: Request<Upload>,
        exchange: &Exchange,
    ) -> Result<Response<Download>, Failure> {
        if request.version() == Version::HTTP_2 {
            let response = Box::pin(self.http2.send(request, exchange)).await?;
            Ok(response.map(Download::Http2))
        } else {
            Ok(self
                .http1
                .send(request, exchange)
                .await?
                .map(Download::Http1))
        }
    }
}

/// Closes the connections that are too old, or that the upstream has closed.
async fn sweep(upstream: Weak<Upstream>) -> Option<()> {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let upstream = upstream.upgrade()?;
        upstream.http1.sweep();
        upstream.http2.sweep();
    }
}
