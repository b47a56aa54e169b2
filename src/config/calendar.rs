//! `time_zone` and `resets_at`.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, Visitor},
};

use super::problem::{At, Problem};
use crate::Quota;

/// Where a rule or a tier says that its fixed windows begin.
#[derive(Clone, Copy, Default)]
pub(super) struct Calendar<'a> {
    pub(super) time_zone: Option<&'a str>,
    pub(super) resets_at: Option<&'a Moment>,
}

impl Calendar<'_> {
    /// A tier keeps what it does not set from its `rule`.
    pub(super) fn or(self, rule: Self) -> Self {
        Self {
            time_zone: self.time_zone.or(rule.time_zone),
            resets_at: self.resets_at.or(rule.resets_at),
        }
    }

    /// Refuses a setting that none of `quotas` would take up.
    pub(super) fn check_used(self, quotas: &[Quota]) -> Result<(), Problem> {
        let mut fixed = quotas
            .iter()
            .filter(|quota| quota.algorithm.is_fixed_window());
        if self.resets_at.is_some() && fixed.clone().next().is_none() {
            return Err("only a month or a fixed window resets; add algorithm = \"fixed-window\", or remove this").at("resets_at");
        }
        if self.time_zone.is_some() && !fixed.any(Quota::can_have_zone) {
            return Err("this is for a month, or for whole days with algorithm = \"fixed-window\"; use one, or remove this").at("time_zone");
        }
        Ok(())
    }

    /// Places `quota`, if it is a fixed window.
    #[cfg(feature = "calendar")]
    pub(super) fn apply(self, mut quota: Quota) -> Result<Quota, Problem> {
        if !quota.algorithm.is_fixed_window() {
            return Ok(quota);
        }
        if let Some(Moment(text)) = self.resets_at {
            let instant = text.trim().parse::<jiff::Timestamp>().ok();
            let instant = instant.and_then(|it| it.try_into().ok()).ok_or_else(|| {
                let text = crate::error::Quoted(text);
                format!("{text} is not an instant; write a date, a time and an offset, such as \"2026-01-31T10:00:00Z\"")
            });
            quota = quota.resets_at(instant.at("resets_at")?);
        }
        match self.time_zone.filter(|_| quota.can_have_zone()) {
            Some(name) => quota.time_zone(name).at("time_zone"),
            None => Ok(quota),
        }
    }

    #[cfg(not(feature = "calendar"))]
    pub(super) fn apply(self, quota: Quota) -> Result<Quota, Problem> {
        let fields = [
            ("time_zone", self.time_zone.is_some()),
            ("resets_at", self.resets_at.is_some()),
        ];
        super::problem::forbid(
            &fields,
            "this build has no calendar; enable the `calendar` feature",
        )?;
        Ok(quota)
    }
}

/// An instant as it was written: in quotes, or as one of TOML's own dates.
pub(super) struct Moment(#[cfg_attr(not(feature = "calendar"), expect(dead_code))] String);

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Written;

        impl<'de> Visitor<'de> for Written {
            type Value = String;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an instant, such as \"2026-01-31T10:00:00Z\"")
            }

            fn visit_str<E>(self, text: &str) -> Result<String, E> {
                Ok(text.to_owned())
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<String, A::Error> {
                let date =
                    toml::value::Datetime::deserialize(de::value::MapAccessDeserializer::new(map));
                date.map(|date| date.to_string())
            }
        }

        deserializer.deserialize_any(Written).map(Self)
    }
}
