//! A noisy and a quiet tenant under one limit, with and without fair shares.

use std::{net::SocketAddr, time::Duration};

use futures_util::future::{try_join, try_join_all};
use tokio::time::{Instant, sleep_until};
use tower::BoxError;

use crate::common;

pub(crate) const SECONDS: u32 = 4;

/// What one tenant sent.
pub(crate) struct Traffic {
    pub(crate) tenant: &'static str,
    /// When each request was sent, and whether it was served.
    pub(crate) requests: Vec<(Duration, bool)>,
}

impl Traffic {
    pub(crate) fn summary(&self) -> String {
        let served = self.requests.iter().filter(|(_, served)| *served).count();
        format!(
            "{}: {served} of {} served",
            self.tenant,
            self.requests.len()
        )
    }
}

pub(crate) async fn run(server: SocketAddr, route: &str) -> Result<[Traffic; 2], BoxError> {
    let start = Instant::now();
    let traffic = async |tenant, per_second: u32, first: Duration| {
        let request = async |index: u32| {
            sleep_until(start + first + Duration::from_secs(1) * index / per_second).await;
            let sent = start.elapsed();
            let target = format!("GET /{route}?tenant={tenant}");
            let response = common::send(server, &target, &[]).await?;
            Ok::<_, BoxError>((sent, response.status().is_success()))
        };
        let requests = try_join_all((0..SECONDS * per_second).map(request)).await?;
        Ok::<_, BoxError>(Traffic { tenant, requests })
    };
    let noisy = traffic("noisy", 50, Duration::ZERO);
    let quiet = traffic("quiet", 2, Duration::from_millis(50));
    Ok(try_join(noisy, quiet).await?.into())
}

/// A mark for each tenth of a second: `o` if a request was served, and `x` if all were refused.
pub(crate) fn print(traffic: &[Traffic]) {
    for traffic in traffic {
        let mut line = [' '; 10 * SECONDS as usize];
        for &(sent, served) in &traffic.requests {
            if let Some(mark @ (' ' | 'x')) = line.get_mut(sent.as_millis() as usize / 100) {
                *mark = if served { 'o' } else { 'x' };
            }
        }
        println!("  |{}| {}", String::from_iter(line), traffic.summary());
    }
}
