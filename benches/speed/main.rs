//! Time and throughput, with each peer measured in turns with us.

#[path = "../../tests/support/mod.rs"]
mod support;
#[path = "../table/mod.rs"]
mod table;

mod billing;
mod caps;
mod check;
mod claims;
mod floor;
mod gateways;
mod layer;
mod modes;
mod redis;
mod replay;
mod router;
mod servers;
mod streams;
mod tally;
mod waiters;

fn main() {
    if let [_, flag, contender, port] = &std::env::args().collect::<Vec<_>>()[..]
        && flag == "--serve"
    {
        return servers::hello_world(contender, port);
    }
    let parts: [(&str, fn()); 21] = [
        ("router", router::policies),
        ("threads", router::threads),
        ("check", check::token_bucket),
        ("crowd", check::crowd),
        ("algorithms", check::other_algorithms),
        ("scale", check::scale),
        ("layer", layer::run),
        ("fairness", layer::fairness),
        ("axum", servers::axum),
        ("redis", redis::run),
        ("sql", billing::sql),
        ("caps", caps::run),
        ("tiers", billing::tier_table),
        ("sidecar", servers::sidecar),
        ("streams", streams::run),
        ("claims", claims::run),
        ("tally", tally::run),
        ("gateways", gateways::run),
        ("replay", replay::run),
        ("waiters", waiters::run),
        ("modes", modes::run),
    ];
    parts
        .into_iter()
        .filter(|(name, _)| table::wanted(name))
        .for_each(|(_, run)| run());
}
