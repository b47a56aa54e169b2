//! What a rule's fields read.

use super::RawRule;
use crate::config::{
    Input, Need,
    key::{KeySpec, header_reference},
};

impl RawRule {
    /// For a rule that has been checked.
    pub(super) fn needs(&self) -> Vec<Need> {
        let is_header = |text: &str| matches!(header_reference(text), Ok(Some(_)));
        let plain = [
            ("host", self.host.is_some(), Input::Host),
            ("exempt", self.exempt.is_some(), Input::Address),
            (
                "cost",
                self.cost.as_ref().is_some_and(|it| is_header(&it.0)),
                Input::HeaderOrQuery,
            ),
            (
                "priority",
                self.priority.as_deref().is_some_and(is_header),
                Input::HeaderOrQuery,
            ),
            ("adjust", self.adjust.is_some(), Input::Response),
            (
                "count_statuses",
                self.count_statuses.is_some(),
                Input::Response,
            ),
            (
                "obey_retry_after",
                self.obey_retry_after.is_some(),
                Input::Response,
            ),
            (
                "max_in_flight",
                self.max_in_flight.is_some(),
                Input::Response,
            ),
        ];
        let mut inputs = Vec::new();
        for (field, list) in [
            ("key", &self.key),
            ("fallback_key", &self.fallback_key),
            ("fair_by", &self.fair_by),
        ] {
            // Only `key` has a default.
            if let Ok(spec) = KeySpec::parse(list.as_ref(), false)
                && (list.is_some() || field == "key")
            {
                inputs.extend(spec.inputs().map(|input| (field, input)));
            }
        }
        inputs.extend(
            plain
                .into_iter()
                .filter(|it| it.1)
                .map(|(field, _, input)| (field, input)),
        );
        let need = |(field, input)| Need {
            rule: self.name.clone(),
            field,
            input,
        };
        inputs.into_iter().map(need).collect()
    }
}
