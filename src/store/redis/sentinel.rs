//! Finding the master through Sentinels.

use std::{collections::HashMap, time::Duration};

use redis::{ConnectionAddr, ConnectionInfo, Value, aio::MultiplexedConnection, from_redis_value};

use super::{
    hedge::first_success,
    target::{Target, ask, beside},
};
use crate::store::StoreError;

const ASK_EVERY: Duration = Duration::from_secs(1);

/// Connects to the first server that a Sentinel names, and that agrees that it is a master.
pub(super) async fn connect(
    target: &Target,
) -> Result<(ConnectionAddr, MultiplexedConnection), StoreError> {
    let attempts: Vec<_> = (target.sentinels.iter())
        .map(async |sentinel| {
            let address = master_by(sentinel, target).await?;
            let connection = open_master(&address, target).await?;
            Ok((address, connection))
        })
        .collect();
    first_success(attempts)
        .await
        .map_err(|errors: Vec<StoreError>| {
            let causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
            StoreError::new(format!(
                "no Sentinel led to a master: {}",
                causes.join("; ")
            ))
            .by_mistake(errors.iter().all(StoreError::is_mistake))
        })
}

/// Completes when the Sentinels name a master other than `current`. Polling is needed because, after a
/// planned failover, the old master goes on accepting writes for several seconds without any error.
pub(super) async fn until_replaced(target: &Target, current: &ConnectionAddr) {
    if target.sentinels.is_empty() {
        return std::future::pending().await;
    }
    loop {
        tokio::time::sleep(ASK_EVERY).await;
        let attempts: Vec<_> = (target.sentinels.iter())
            .map(async |sentinel| {
                let address = master_by(sentinel, target).await?;
                if address != *current {
                    open_master(&address, target).await?;
                }
                Ok::<_, StoreError>(address != *current)
            })
            .collect();
        if matches!(first_success(attempts).await, Ok(true)) {
            return;
        }
    }
}

async fn master_by(
    sentinel: &ConnectionInfo,
    target: &Target,
) -> Result<ConnectionAddr, StoreError> {
    let named = target.server.addr();
    let (ConnectionAddr::Tcp(name, _) | ConnectionAddr::TcpTls { host: name, .. }) = named else {
        return Err(StoreError::new("the URL has no master's name"));
    };
    let mut question = redis::cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
    let reply = ask(&mut target.dial(sentinel.clone()).await?, &question).await?;
    let reply = reply.extract_error().map_err(StoreError::new)?;
    match from_redis_value::<Option<(String, u16)>>(reply) {
        Ok(Some((host, port))) => Ok(beside(named, &host, port)),
        _ => Err(StoreError::new(format!(
            "{} knows no master of that name",
            sentinel.addr()
        ))),
    }
}

/// Connects to `address`, and checks that it is a master. `HELLO` reports the role as `ROLE` does,
/// and needs no permission. A server that does not report its role is assumed to be a master.
async fn open_master(
    address: &ConnectionAddr,
    target: &Target,
) -> Result<MultiplexedConnection, StoreError> {
    let mut connection = target.open(address).await?;
    let reply = ask(&mut connection, &redis::cmd("HELLO")).await?;
    let facts: HashMap<String, Value> = from_redis_value(reply).unwrap_or_default();
    match facts.get("role") {
        Some(Value::BulkString(role)) if role != b"master" => {
            Err(StoreError::new(format!("{address} is a replica")))
        }
        _ => Ok(connection),
    }
}
