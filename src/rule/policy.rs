//! A layer's rules, ready to match.

use std::collections::HashMap;

use http::request::Parts;
use smallvec::SmallVec;

use super::{Active, Limit, Rule};
use crate::{
    Error, Quota,
    http::routes::{Matches, Routes},
};

pub(crate) struct Policy<R> {
    namespace: String,
    rules: Vec<Active<R>>,
    /// The rules that have no path.
    everywhere: Matches,
    routes: Routes,
    /// Whether there is one rule, and it matches every request.
    is_sole: bool,
}

impl<R> Policy<R> {
    /// `previous` is the policy that this one replaces.
    pub(crate) fn new(
        namespace: &str,
        rules: impl IntoIterator<Item = Rule<R>>,
        previous: Option<&Self>,
    ) -> Result<Self, Error> {
        let before: HashMap<&str, &Limit> = previous
            .into_iter()
            .flat_map(|policy| &policy.rules)
            .map(|rule| (&*rule.terms.id.name, &rule.terms.limit))
            .collect();
        let mut names = std::collections::HashSet::new();
        let (mut routes, mut checked) = (Routes::default(), Vec::new());
        for (index, rule) in rules.into_iter().enumerate() {
            let options = &rule.options;
            let mut check = || {
                if !names.insert(options.name.clone()) {
                    return Err(Error::new(
                        "another rule has this name; rename one, as counters belong to the name",
                    ));
                }
                if let Some(path) = &options.path {
                    routes.insert(path, index)?;
                }
                options.limit(before.get(&*options.name).copied())
            };
            let limit = check().map_err(|error| options.in_rule(&error))?;
            checked.push((rule, limit));
        }
        Ok(Self::assemble(namespace, checked, routes))
    }

    /// A policy of one rule that has one quota, no path and a valid name.
    pub(crate) fn single(rule: Rule<R>, quota: Quota) -> Self {
        Self::assemble("", [(rule, Limit::Quotas(quota.into()))], Routes::default())
    }

    /// This policy with each rule changed in a way that cannot make it invalid.
    pub(crate) fn map(&self, namespace: &str, change: impl Fn(Rule<R>) -> Rule<R>) -> Self {
        let rules = self
            .rules
            .iter()
            .map(|active| (change(active.rule.clone()), active.terms.limit.clone()));
        Self::assemble(namespace, rules, self.routes.clone())
    }

    fn assemble(
        namespace: &str,
        rules: impl IntoIterator<Item = (Rule<R>, Limit)>,
        routes: Routes,
    ) -> Self {
        let rules: Vec<_> = rules
            .into_iter()
            .map(|(rule, limit)| Active::new(rule, namespace, limit))
            .collect();
        let everywhere = (0..rules.len())
            .filter(|&index| rules[index].rule.options.path.is_none())
            .collect();
        let is_sole = matches!(&rules[..], [only] if only.rule.options.matches_all());
        Self {
            namespace: namespace.to_owned(),
            rules,
            everywhere,
            routes,
            is_sole,
        }
    }

    pub(crate) fn namespace(&self) -> &str {
        &self.namespace
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule<R>> {
        self.rules.iter().map(|active| &active.rule)
    }

    pub(crate) fn quotas(&self) -> impl Iterator<Item = &Quota> {
        self.rules().flat_map(|rule| &rule.options.quotas)
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Active<R>> {
        self.rules.iter().find(|rule| *rule.terms.id.name == *name)
    }

    /// The rule that every request matches, if there is no other.
    #[inline]
    pub(crate) fn sole(&self) -> Option<&Active<R>> {
        self.rules.first().filter(|_| self.is_sole)
    }

    /// The rules whose path and methods match, in the order they were given.
    #[inline(never)]
    pub(crate) fn matching(&self, head: Option<&Parts>) -> SmallVec<[&Active<R>; 4]> {
        let mut matches = Matches::from_slice(&self.everywhere);
        if let Some(head) = head.filter(|_| !self.routes.is_empty()) {
            self.routes.find(head, &mut matches);
            matches.sort_unstable();
            matches.dedup();
        }
        (matches.iter().map(|&index| &self.rules[index]))
            .filter(|active| head.is_none_or(|head| active.rule.options.allows(&head.method)))
            .collect()
    }
}
