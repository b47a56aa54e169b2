//! What a rule's fields read.

use super::{RawRule, cost::Adjust, reads::Reads};
use crate::config::{
    need::{Input, Need},
    part::header_reference,
};

impl RawRule {
    /// What each field of the rule reads. The rule must already have been checked.
    pub(super) fn needs(&self, reads: &Reads) -> Vec<Need> {
        let mut inputs: Vec<_> =
            (reads.parts().map(|(field, part)| (field, part.input()))).collect();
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
