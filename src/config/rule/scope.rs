//! Which requests a rule applies to.

use http::Method;

use super::{
    Draft, RawRule,
    reads::{Reads, prefixes_in_words},
};
use crate::{
    MissingKey, Rule,
    config::{
        part::Passing,
        problem::{At, Problem, choose, forbid},
        value::List,
    },
    http::{
        host::HostPattern,
        routes::{ExemptPaths, Routes},
    },
};

impl RawRule {
    pub(super) fn paths(&self) -> Result<Vec<&str>, Problem> {
        let paths = entries(self.path.as_ref(), "remove it to match every path").at("path")?;
        (paths
            .iter()
            .try_for_each(|path| Routes::default().insert(path, false, 0)))
        .at("path")?;
        Ok(paths)
    }

    pub(super) fn scope(&self, mut draft: Draft, reads: &Reads) -> Result<Draft, Problem> {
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
        let paths = self.paths()?;
        let hosts = entries(self.host.as_ref(), "remove it to match every host").at("host")?;
        let exempt = entries(self.exempt_paths.as_ref(), "remove it").at("exempt_paths")?;
        let mut places = if paths.is_empty() {
            "every path".to_owned()
        } else {
            paths.join(" and ")
        };
        if !hosts.is_empty() {
            places += &format!(", for the host {}", hosts.join(" or "));
        }
        let sentence = format!("Applies to {names} requests on {places}.");
        draft = draft.with(|rule| rule.methods(methods), sentence);
        draft.rule = paths.iter().copied().fold(draft.rule, Rule::path);
        for &host in &hosts {
            HostPattern::parse(host).at("host")?;
            draft.rule = draft.rule.host(host);
        }
        if !exempt.is_empty() {
            ExemptPaths::new(&exempt, false).at("exempt_paths")?;
            draft = draft.with(
                |rule| exempt.iter().copied().fold(rule, Rule::exempt_path),
                format!("Exempts {}.", exempt.join(" and ")),
            );
        }
        if self.ignore_path_case {
            forbid(
                &[("ignore_path_case", paths.is_empty() && exempt.is_empty())],
                "this rule has no `path` or `exempt_paths`; add one, or remove this (for a key, it is `ignore_key_case`)",
            )?;
            draft = draft.with(Rule::ignore_path_case, "Paths match in any letter case.");
        }
        if let Some(networks) = &self.exempt {
            let test = reads.client_ip.within(networks.0.clone()).at("exempt")?;
            draft = draft.with(
                |rule| rule.exempt(test),
                format!("Exempts clients in {}.", networks.0.join(", ")),
            );
        }
        // Where servers could read a value in several ways, the rule applies if it would under any of them.
        if let Some(when) = reads.when.clone() {
            let mut sentence = format!("Applies only if {}.", when.words());
            if when.need_a_token() {
                sentence += " Requests with no good token need a rule of their own.";
            }
            draft = draft.with(
                |rule| rule.exempt(move |it| when.passing(it) == Passing::None),
                sentence,
            );
        }
        if let Some(unless) = reads.unless.clone() {
            let mut sentence = format!("Does not apply if {}.", unless.words());
            if unless.are_open() {
                sentence += "\n  Warning: any client can meet this `unless`, by what it sends. Use a claim, an address, or a secret from the environment.";
            }
            draft = draft.with(
                |rule| rule.exempt(move |it| unless.passing(it) == Passing::All),
                sentence,
            );
        }
        draft
            .words
            .extend(prefixes_in_words(self.ipv4_prefix, self.ipv6_prefix));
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

/// The entries of a list that may be omitted, but must not be empty.
fn entries<'a>(list: Option<&'a List>, fix: &str) -> Result<Vec<&'a str>, String> {
    match list {
        Some(List(texts)) if texts.is_empty() => Err(format!("the list is empty; {fix}")),
        _ => Ok(list
            .iter()
            .flat_map(|list| &list.0)
            .map(|text| text.trim())
            .collect()),
    }
}

/// Accepts only well-known methods. HTTP allows any token as a method, but a misspelt one would
/// silently match nothing.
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
