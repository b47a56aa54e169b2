//! Which requests a rule applies to.

use http::Method;

use super::{Draft, RawRule};
use crate::{
    MissingKey,
    config::{
        problem::{At, Problem, choose},
        value::List,
    },
    http::routes::Routes,
    key::ClientIp,
};

impl RawRule {
    pub(super) fn scope(&self, mut draft: Draft, client_ip: &ClientIp) -> Result<Draft, Problem> {
        let methods = self
            .methods
            .as_ref()
            .map(methods)
            .transpose()
            .at("methods")?
            .unwrap_or_default();
        let names: Vec<_> = methods.iter().map(Method::as_str).collect();
        let names = if names.is_empty() {
            "all".to_owned()
        } else {
            names.join(", ")
        };
        let paths: Vec<_> = (self.path.iter().flat_map(|list| &list.0))
            .map(|path| path.trim())
            .collect();
        let places = match &self.path {
            None => "every path".to_owned(),
            Some(_) if paths.is_empty() => {
                Err("the list is empty; remove it to match every path").at("path")?
            }
            Some(_) => paths.join(" and "),
        };
        let sentence = format!("Applies to {names} requests on {places}.");
        draft = draft.with(|rule| rule.methods(methods), sentence);
        for path in paths {
            Routes::default().insert(path, 0).at("path")?;
            draft.rule = draft.rule.path(path);
        }
        if let Some(networks) = &self.exempt {
            let test = client_ip.within(networks.0.clone()).at("exempt")?;
            draft = draft.with(
                |rule| rule.exempt(test),
                format!("Exempts clients in {}.", networks.0.join(", ")),
            );
        }
        if let Some(name) = &self.missing_key {
            let options = [
                ("share", (MissingKey::Share, "share one quota")),
                ("skip", (MissingKey::Skip, "pass")),
                ("refuse", (MissingKey::Refuse, "get 400")),
            ];
            let (choice, words) = choose(name, &options).at("missing_key")?;
            draft = draft.with(
                |rule| rule.missing_key(choice),
                format!("Requests with no key {words}."),
            );
        }
        Ok(draft)
    }
}

/// Any token is a method to HTTP, but a misspelt one would silently match nothing.
fn methods(list: &List) -> Result<Vec<Method>, String> {
    const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS CONNECT TRACE QUERY PURGE SEARCH REPORT \
                         PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK";
    if list.0.is_empty() {
        return Err("the list is empty; remove it to match every method".to_owned());
    }
    let options: Vec<_> = KNOWN
        .split(' ')
        .filter_map(|name| Some((name, name.parse().ok()?)))
        .collect();
    list.0.iter().map(|name| choose(name, &options)).collect()
}
