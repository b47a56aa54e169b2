//! A layer's rules, ready to match.

use std::collections::HashMap;

use http::request::Parts;

use super::{Active, Limit, Rule};
use crate::{
    Error, Quota,
    http::routes::{Matches, Routes},
    store::memory::Counter,
};

pub(crate) struct Policy<R> {
    namespace: String,
    rules: Vec<Active<R>>,
    /// The rules that have no path.
    everywhere: Matches,
    routes: Routes,
    /// The only quota, if there is one rule and it needs nothing but its key, cost and priority.
    sole: Option<Counter>,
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
        let sole = match &rules[..] {
            [
                Active {
                    rule:
                        Rule {
                            options,
                            tier: None,
                            ..
                        },
                    ..
                },
            ] if options.quotas.len() == 1 => {
                let matches_all = options.path.is_none() && options.methods.is_empty();
                let reads_response = options.adjust.is_some() || options.max_pause > 0;
                (matches_all && !reads_response && !options.shadow && options.table.is_none())
                    .then(|| Counter::new(rules[0].terms.id.clone(), options.quotas[0]))
            }
            _ => None,
        };
        Self {
            namespace: namespace.to_owned(),
            rules,
            everywhere,
            routes,
            sole,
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

    #[inline]
    pub(crate) fn sole(&self) -> Option<(&Active<R>, &Counter)> {
        self.rules.first().zip(self.sole.as_ref())
    }

    /// The rules whose path and methods match, in the order they were given.
    pub(crate) fn matching(&self, head: Option<&Parts>) -> impl Iterator<Item = &Active<R>> {
        let mut matches = self.everywhere.clone();
        if let Some(head) = head.filter(|_| !self.routes.is_empty()) {
            self.routes.find(head, &mut matches);
            matches.sort_unstable();
            matches.dedup();
        }
        let rules = matches.into_iter().map(|index| &self.rules[index]);
        rules.filter(move |active| head.is_none_or(|head| active.rule.options.allows(&head.method)))
    }
}
