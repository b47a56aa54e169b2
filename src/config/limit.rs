//! A rule's `limit`, `algorithm` and tiers.

use std::collections::HashMap;

use serde::Deserialize;

use super::{
    calendar::{Calendar, Moment},
    problem::{At, Problem, choose, forbid},
    secret,
    value::List,
};
use crate::{
    Key, Quota, Tier, TierTable,
    quota::{Algorithm, parse},
    time::{DAY, HOUR, InWords, MINUTE, SECOND},
};

/// A rule's algorithm and its settings. With a count and a period, it makes a quota.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    algorithm: Algorithm,
    buckets: u32,
}

impl Shape {
    pub(super) fn parse(algorithm: Option<&str>, buckets: Option<u32>) -> Result<Self, Problem> {
        let names = [
            "token-bucket",
            "gcra",
            "leaky-bucket",
            "fixed-window",
            "sliding-window",
            "sliding-log",
            "sliding-buckets",
        ];
        let options: Vec<_> = names.into_iter().zip(Algorithm::ALL).collect();
        let algorithm = algorithm
            .map_or(Ok(Algorithm::TokenBucket), |name| choose(name, &options))
            .at("algorithm")?;
        match buckets {
            Some(_) if algorithm != Algorithm::SlidingBuckets => Err(
                "only algorithm = \"sliding-buckets\" has sub-windows; set that, or remove this"
                    .to_owned(),
            ),
            Some(buckets) if !(1..=Quota::MAX_BUCKETS).contains(&buckets) => Err(format!(
                "{buckets} is out of range; use 1 to {}",
                Quota::MAX_BUCKETS
            )),
            _ => Ok(Self {
                algorithm,
                buckets: buckets.unwrap_or(10),
            }),
        }
        .at("buckets")
    }

    /// Parses the quotas in `limit`. The resulting tier has at least one.
    pub(super) fn tier(
        self,
        limit: &List,
        burst: Option<u32>,
        calendar: Calendar<'_>,
    ) -> Result<Tier, Problem> {
        let written: Result<Vec<Quota>, _> = (limit.0.iter())
            .map(|text| parse::quota(text, self.algorithm == Algorithm::FixedWindow))
            .collect();
        let written = written.at("limit")?;
        let is_month = |quota: &Quota| quota.algorithm == Algorithm::CalendarWindow;
        match burst {
            Some(_) if !self.algorithm.is_bucket() || written.iter().all(is_month) => {
                Err("a window or log has no burst; remove this, or use a bucket algorithm")
            }
            Some(_) if limit.0.len() > 1 => {
                Err("it is unclear which limit this is for; give that limit a rule of its own")
            }
            Some(0) => Err(
                "a burst of 0 admits nothing; it counts the first request too, so use 1 or more",
            ),
            _ => Ok(()),
        }
        .at("burst")?;
        let shape = |quota: Quota| {
            let burst = burst.unwrap_or(quota.count());
            match self.algorithm {
                _ if is_month(&quota) => quota,
                Algorithm::TokenBucket => quota.burst(burst),
                Algorithm::Gcra => quota.gcra(burst),
                Algorithm::LeakyBucket => quota.leaky_bucket(burst),
                Algorithm::FixedWindow | Algorithm::CalendarWindow => quota.fixed_window(),
                Algorithm::SlidingWindow => quota.sliding_window(),
                Algorithm::SlidingLog => quota.sliding_log(),
                Algorithm::SlidingBuckets => quota.sliding_buckets(self.buckets),
            }
        };
        let quotas = written.iter().map(|&quota| calendar.apply(shape(quota)));
        Tier::new(quotas.collect::<Result<Vec<_>, _>>()?).at("limit")
    }
}

pub(super) fn words(tier: &Tier) -> String {
    match &tier.quotas[..] {
        [] => "no limit".to_owned(),
        [cap] if cap.is_cap() => format!("{} in flight", cap.count()),
        quotas => quotas
            .iter()
            .map(Quota::to_string)
            .collect::<Vec<_>>()
            .join(" and "),
    }
}

/// A sentence for each fixed window in `tier`, saying when its count resets.
pub(super) fn resets(tier: &Tier) -> Vec<String> {
    let sentence = |quota: &Quota| {
        let when = match quota.period {
            #[cfg(feature = "calendar")]
            _ if quota.algorithm == Algorithm::CalendarWindow => quota.resets(),
            SECOND => "at the start of each second".to_owned(),
            MINUTE => "at the start of each minute".to_owned(),
            HOUR => "on the hour, in UTC".to_owned(),
            DAY => "at 00:00 UTC".to_owned(),
            period if period == 7 * DAY => "on Thursdays, at 00:00 UTC".to_owned(),
            period if DAY.is_multiple_of(period) => {
                format!("every {}, counted from 00:00 UTC", InWords(period))
            }
            period => format!(
                "every {}, counted from 1 January 1970, 00:00 UTC",
                InWords(period)
            ),
        };
        format!("The count of {} resets {when}.", quota.rate())
    };
    let is_fixed = |quota: &&Quota| quota.algorithm.is_fixed_window();
    tier.quotas.iter().filter(is_fixed).map(sentence).collect()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a tier")]
pub(super) struct RawTier {
    keys: List,
    limit: Option<List>,
    max_in_flight: Option<u32>,
    burst: Option<u32>,
    time_zone: Option<String>,
    resets_at: Option<Moment>,
}

/// Whether a rule's tiers set quotas or a cap.
#[derive(Clone, Copy)]
pub(super) enum Kind<'a> {
    Quotas(Shape, Calendar<'a>),
    Cap,
}

impl RawTier {
    fn tier(&self, kind: Kind<'_>) -> Result<Tier, Problem> {
        let own = Calendar {
            time_zone: self.time_zone.as_deref(),
            resets_at: self.resets_at.as_ref(),
        };
        let is_unlimited = |it: &List| matches!(&it.0[..], [only] if only.trim().eq_ignore_ascii_case("unlimited"));
        let tier = match (kind, &self.limit, self.max_in_flight) {
            (_, Some(limit), None) if is_unlimited(limit) => Tier::unlimited(),
            (Kind::Quotas(shape, calendar), Some(limit), None) => shape.tier(limit, self.burst, own.or(calendar))?,
            (Kind::Cap, None, Some(max)) => Tier::in_flight(max),
            (Kind::Quotas(..), _, Some(_)) => {
                Err("this rule has quotas, and is no cap; give the tier a `limit` instead").at("max_in_flight")?
            }
            (Kind::Quotas(..), None, None) => Err("this is missing; add one, such as limit = \"100/min\"").at("limit")?,
            (Kind::Cap, _, _) => {
                Err("this rule is a cap; give the tier either `max_in_flight`, or limit = \"unlimited\"").at("limit")?
            }
        };
        let has_no_burst = tier.quotas.iter().all(Quota::is_cap);
        forbid(
            &[("burst", self.burst.is_some() && has_no_burst)],
            "an unlimited tier has no burst, nor has a cap; remove this",
        )?;
        own.check_used(&tier.quotas)?;
        Ok(tier)
    }
}

/// Returns the table of a rule's tiers, all their quotas, and sentences that describe each tier.
/// `who` is the word that those sentences use for a tier's members.
///
/// Listing a key twice is an error unless the key `has_spellings`, as a host does. The first
/// listing then wins.
pub(super) fn table(
    tiers: &[RawTier],
    kind: Kind<'_>,
    who: &str,
    has_spellings: bool,
    listed: impl Fn(&str) -> Result<Key, &'static str>,
) -> Result<(TierTable, Vec<Quota>, Vec<String>), Problem> {
    let mut quotas = Vec::new();
    let (mut clients, mut sentences) = (HashMap::new(), Vec::new());
    for (index, raw) in tiers.iter().enumerate() {
        let mut add = || {
            let tier = raw.tier(kind)?;
            quotas.extend_from_slice(&tier.quotas);
            for (position, text) in raw.keys.0.iter().enumerate() {
                let client = listed(&secret::expand(text).at("keys")?).at("keys")?;
                let (earlier, kept) = clients
                    .entry(client)
                    .or_insert(((index, position), tier.clone()));
                if *earlier == (index, position) {
                    continue;
                }
                if !has_spellings {
                    return Err(format!(
                        "key {} of this list is already in a tier; list it once",
                        position + 1
                    ))
                    .at("keys");
                }
                if *kept != tier {
                    sentences.push(format!("Warning: key {} of this tier is another spelling of a host in an earlier one, whose limit it gets.", position + 1));
                }
            }
            sentences.push(format!(
                "Listed {who} ({}) get {}.",
                raw.keys.0.len(),
                words(&tier)
            ));
            sentences.extend(resets(&tier));
            Ok(())
        };
        add().map_err(|problem| problem.in_element(index).under("tier"))?;
    }
    let table = TierTable::new();
    table.replace(clients.into_iter().map(|(key, (_, tier))| (key, tier)));
    Ok((table, quotas, sentences))
}
