//! Rules that count and report, but decide nothing.

use http::response;

use super::plan::{Claim, Line};
use crate::store::{Answer, Reply, StoreError, Verdict, failure::Backend};

/// A shadow rule's own step in the store, which no request waits for.
///
/// It is reported when dropped: after the response if there is one, so that it can be adjusted.
pub(super) struct Shadow(Option<(Report, Answer)>);

struct Report {
    backend: Backend,
    line: Line,
    actual_cost: u64,
}

impl Shadow {
    pub(super) fn start(backend: &Backend, line: Line) -> Self {
        let Claim::Shadow(charges) = &line.claim else {
            return Self(None);
        };
        let answer = backend.decide(charges);
        Self(Some((
            Report {
                backend: backend.clone(),
                actual_cost: line.cost,
                line,
            },
            answer,
        )))
    }

    pub(super) fn adjust(&mut self, response: &response::Parts) {
        if let Some((report, _)) = &mut self.0
            && let Some(adjust) = &report.line.terms.options.adjust
        {
            report.actual_cost = adjust(response, report.line.cost);
        }
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        let Some((report, answer)) = self.0.take() else {
            return;
        };
        match answer.0 {
            Reply::Ready(result) => report.file(&result),
            Reply::Pending(answer) => Answer::later(async move {
                let result = answer.await;
                report.file(&result);
                result
            })
            .detach(),
        }
    }
}

impl Report {
    fn file(&self, result: &Result<Verdict, StoreError>) {
        let (Ok(verdict), Claim::Shadow(charges)) = (result, &self.line.claim) else {
            return;
        };
        if !verdict.is_allowed() {
            self.line.refuse(true);
            return;
        }
        self.line.admit(&verdict.outcomes);
        let corrections: Vec<_> = self
            .line
            .corrections(charges, &verdict.outcomes, self.actual_cost)
            .collect();
        self.backend.amend(verdict.source, &corrections);
    }
}
