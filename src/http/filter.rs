//! What a request must have, besides a matching path, for a rule to apply.

use http::{Method, request::Parts};

use super::{
    host::{self, HostPattern},
    routes::ExemptPaths,
};
use crate::Error;

/// Which HTTP requests a rule matches, as it was written.
#[derive(Clone, Debug, Default)]
pub(crate) struct Scope {
    pub(crate) paths: Vec<String>,
    pub(crate) exempt_paths: Vec<String>,
    pub(crate) ignore_path_case: bool,
    pub(crate) methods: Vec<Method>,
    pub(crate) hosts: Vec<String>,
}

/// A [`Scope`] without its `paths`. A policy matches those for all its rules at once.
#[derive(Clone)]
pub(crate) struct Filter {
    methods: Vec<Method>,
    hosts: Vec<HostPattern>,
    exempt: Option<ExemptPaths>,
}

impl Filter {
    /// Returns `None` if the filter would let every request through.
    pub(crate) fn new(scope: &Scope) -> Result<Option<Self>, Error> {
        let hosts = scope.hosts.iter().map(|host| HostPattern::parse(host));
        let exempt = (!scope.exempt_paths.is_empty())
            .then(|| ExemptPaths::new(&scope.exempt_paths, scope.ignore_path_case));
        let filter = Self {
            methods: scope.methods.clone(),
            hosts: hosts.collect::<Result<_, _>>()?,
            exempt: exempt.transpose()?,
        };
        let is_open =
            filter.methods.is_empty() && filter.hosts.is_empty() && filter.exempt.is_none();
        Ok((!is_open).then_some(filter))
    }

    pub(crate) fn allows(&self, request: &Parts) -> bool {
        let is_listed = |host: host::Host| self.hosts.iter().any(|pattern| pattern.matches(&host));
        self.allows_method(&request.method)
            && (self.hosts.is_empty() || host::named(request).any(is_listed))
            && !(self.exempt.as_ref()).is_some_and(|exempt| exempt.covers(request))
    }

    fn allows_method(&self, method: &Method) -> bool {
        self.methods.is_empty()
            || self.methods.contains(method)
            || (method == Method::HEAD && self.methods.contains(&Method::GET))
    }
}
