//! An app with an exporter of its own. It prints how many of the layer's metrics that shows.

use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::{Key, Quota, RateLimitLayer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let exporter = metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder()?;
    let limit = RateLimitLayer::for_service(Quota::per_day(1), |_: &()| Some(Key::global()));
    limit.layer(service_fn(async |()| Ok::<_, BoxError>(()))).oneshot(()).await?;
    println!("{}", exporter.render().matches("\nweir_decisions_total{").count().min(1));
    Ok(())
}
