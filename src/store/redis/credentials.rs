//! Passwords that change.

use std::{
    error::Error,
    fmt,
    panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe},
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use redis::ConnectionInfo;

use crate::store::StoreError;

const TIMEOUT: Duration = Duration::from_secs(5);

/// What one connection to Redis signs in with. See
/// [`RedisStoreBuilder::credentials`](super::RedisStoreBuilder::credentials).
#[derive(Clone)]
pub struct RedisCredentials {
    user: Option<String>,
    password: String,
}

impl RedisCredentials {
    /// A password or token for the user in the URL, or else for the default user.
    pub fn password(password: impl Into<String>) -> Self {
        Self {
            user: None,
            password: password.into(),
        }
    }

    /// Signs in as `user`, whatever the URL says.
    #[must_use]
    pub fn user(self, user: impl Into<String>) -> Self {
        Self {
            user: Some(user.into()),
            ..self
        }
    }
}

impl fmt::Debug for RedisCredentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisCredentials").finish_non_exhaustive()
    }
}

type Fetch = BoxFuture<'static, Result<RedisCredentials, StoreError>>;

#[derive(Clone)]
pub(super) struct Provider(Arc<dyn Fn() -> Fetch + Send + Sync>);

// The closure's panics are caught, and leave nothing of ours half changed.
impl UnwindSafe for Provider {}
impl RefUnwindSafe for Provider {}

impl Provider {
    pub(super) fn new<F, E>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<RedisCredentials, E>> + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>>,
    {
        Self(Arc::new(move || {
            fetch()
                .map(|result| result.map_err(StoreError::new))
                .boxed()
        }))
    }

    /// `server`, with fresh credentials.
    pub(super) async fn sign(&self, server: ConnectionInfo) -> Result<ConnectionInfo, StoreError> {
        // A panic would otherwise end the task that reconnects.
        let fetch = AssertUnwindSafe(async { self.0().await }).catch_unwind();
        let RedisCredentials { user, password } =
            match tokio::time::timeout(TIMEOUT, fetch).await {
                Ok(Ok(fetched)) => fetched.map_err(|error| error.to_string()),
                Ok(Err(_)) => Err("the function panicked".to_owned()),
                Err(_) => Err(format!("no answer within {TIMEOUT:?}")),
            }
            .map_err(|why| StoreError::new(format!("cannot get credentials: {why}")))?;
        let mut settings = server.redis_settings().clone().set_password(password);
        if let Some(user) = user {
            settings = settings.set_username(user);
        }
        Ok(server.set_redis_settings(settings))
    }
}
