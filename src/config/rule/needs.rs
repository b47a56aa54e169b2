//! What a rule's fields read.

use super::{RawRule, cost::Adjust};
use crate::config::{
    key::{KeySpec, header_reference},
    need::{Input, Need},
};

impl RawRule {
    /// For a rule that has been checked.
    pub(super) fn needs(&self) -> Vec<Need> {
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
                inputs.extend(spec.inputs().map(|input| (field, Some(input))));
            }
        }
        let header = |text: &str| header_reference(text).ok()?.map(Input::Header);
        let adjusted = |list| match Adjust::parse(list) {
            Ok(Adjust::OnlyFailures) => Input::Status,
            Ok(Adjust::Header(_)) => Input::ResponseHeaders,
            _ => Input::ResponseBody,
        };
        let (counts, obeys) = (&self.count_statuses, &self.obey_retry_after);
        inputs.extend([
            ("host", self.host.as_ref().and(Some(Input::Host))),
            ("exempt", self.exempt.as_ref().and(Some(Input::Address))),
            ("cost", self.cost.as_ref().and_then(|it| header(&it.0))),
            ("priority", self.priority.as_deref().and_then(header)),
            ("adjust", self.adjust.as_ref().map(adjusted)),
            ("count_statuses", counts.as_ref().and(Some(Input::Status))),
            ("obey_retry_after", obeys.and(Some(Input::ResponseHeaders))),
            ("max_in_flight", self.max_in_flight.and(Some(Input::End))),
        ]);
        let need = |(field, input): (_, Option<_>)| {
            Some(Need {
                rule: self.name.clone(),
                field,
                input: input?,
            })
        };
        inputs.into_iter().filter_map(need).collect()
    }
}
