//! Everything that a rule reads from a request to tell who sent it.

use std::sync::Arc;

use http::header::AUTHORIZATION;

use super::RawRule;
use crate::{
    Key,
    config::{
        condition::Conditions,
        key::{KeyField, KeySpec},
        part::{Extractor, Part, Reader, Tokens, unambiguous},
        problem::{At, Problem, forbid},
        value::List,
    },
    key::{self, ClientIp},
};

#[derive(Clone)]
pub(super) struct Reads {
    /// The file's settings for client addresses, with the rule's own prefix lengths applied.
    pub(super) client_ip: ClientIp,
    pub(super) key: KeySpec,
    pub(super) fallback_key: Option<KeySpec>,
    pub(super) fair_by: Option<KeySpec>,
    pub(super) tier_by: Option<KeySpec>,
    pub(super) when: Option<Conditions>,
    pub(super) unless: Option<Conditions>,
}

impl Reads {
    pub(super) fn new(
        raw: &RawRule,
        client_ip: &ClientIp,
        tokens: Tokens,
    ) -> Result<Self, Problem> {
        let reader = Reader {
            client_ip: with_prefixes(client_ip.clone(), raw.ipv4_prefix, raw.ipv6_prefix)?,
            paths: raw.paths()?,
            ignore_path_case: raw.ignore_path_case,
            ignore_case: raw.ignore_key_case,
            tokens,
        };
        let spec = |list: &Option<List>, field| {
            list.as_ref()
                .map(|it| KeySpec::parse(it, &reader))
                .transpose()
                .at(field)
        };
        let conditions = |raw: &Option<_>, field| {
            raw.as_ref()
                .map(|it| Conditions::parse(it, &reader))
                .transpose()
                .at(field)
        };
        let by_address = List(vec!["ip".to_owned()]);
        let this = Self {
            key: KeySpec::parse(raw.key.as_ref().unwrap_or(&by_address), &reader).at("key")?,
            fallback_key: spec(&raw.fallback_key, "fallback_key")?,
            fair_by: spec(&raw.fair_by, "fair_by")?,
            tier_by: spec(&raw.tier_by, "tier_by")?,
            when: conditions(&raw.when, "when")?,
            unless: conditions(&raw.unless, "unless")?,
            client_ip: reader.client_ip,
        };
        let has_letters = this.parts().any(|(_, part)| part.has_letters());
        forbid(
            &[("ignore_key_case", raw.ignore_key_case && !has_letters)],
            "this rule's key has no letters; remove this, or set `key`",
        )?;
        let is_by_address = this.keys().any(|(_, part)| matches!(part, Part::Ip(_)));
        forbid(
            &[
                ("ipv4_prefix", raw.ipv4_prefix.is_some() && !is_by_address),
                ("ipv6_prefix", raw.ipv6_prefix.is_some() && !is_by_address),
            ],
            "this rule does not tell clients apart by \"ip\"; remove this, or move it above the first table",
        )?;
        Ok(this)
    }

    /// The extractor for the rule's key, and words that say who gets a quota.
    pub(super) fn extractor(&self) -> (Extractor, String) {
        let (mut key, mut words) = (self.key.extractor(), self.key.words());
        if let Some(fallback) = &self.fallback_key {
            let (first, second, mark) = (key, fallback.extractor(), self.fallback_mark());
            key = Arc::new(move |request| first(request).or_else(|| second(request).map(&mark)));
            words = format!("{words}, or else {}", fallback.words());
        }
        // A request with several tokens meets `when` unverified, so it must not spend a real key's quota.
        if self.when.as_ref().is_some_and(Conditions::need_a_token) {
            key = unambiguous(AUTHORIZATION, move |request| key(request));
        }
        (key, words)
    }

    /// Sets a value of `fallback_key` apart from those of `key`, so that a client with no good token cannot
    /// name a verified one.
    fn fallback_mark(&self) -> impl Fn(Key) -> Key + use<> {
        let is_verified = self.key.parts.iter().any(Part::is_claim);
        move |key| key::as_second(key, is_verified)
    }

    /// The key of the client with these values of `field`. With no field, an address is taken for a value of
    /// `fallback_key = "ip"`, and anything else for one of `key`.
    pub(super) fn named(
        &self,
        texts: &[&str],
        field: Option<KeyField>,
    ) -> Result<Key, &'static str> {
        let fallback = |spec: &KeySpec| spec.named(texts).map(self.fallback_mark());
        match (field, &self.fallback_key) {
            (Some(KeyField::FallbackKey), Some(spec)) => fallback(spec),
            (Some(KeyField::FallbackKey), None) => Err("this rule has no `fallback_key`"),
            (None, Some(spec)) if spec.is_address() => {
                fallback(spec).or_else(|_| self.key.named(texts))
            }
            _ => self.key.named(texts),
        }
    }

    fn keys(&self) -> impl Iterator<Item = (&'static str, &Part)> {
        let specs = [
            ("key", Some(&self.key)),
            ("fallback_key", self.fallback_key.as_ref()),
            ("fair_by", self.fair_by.as_ref()),
            ("tier_by", self.tier_by.as_ref()),
        ];
        (specs.into_iter()).flat_map(|(field, spec)| {
            spec.into_iter()
                .flat_map(|it| &it.parts)
                .map(move |part| (field, part))
        })
    }

    /// Every part that the keys and conditions read, each with the name of its field.
    pub(super) fn parts(&self) -> impl Iterator<Item = (&'static str, &Part)> {
        let conditions = [("when", &self.when), ("unless", &self.unless)].into_iter();
        let tested = conditions.flat_map(|(field, it)| {
            it.iter()
                .flat_map(Conditions::parts)
                .map(move |part| (field, part))
        });
        self.keys().chain(tested)
    }
}

pub(in crate::config) fn with_prefixes(
    mut client_ip: ClientIp,
    ipv4: Option<u8>,
    ipv6: Option<u8>,
) -> Result<ClientIp, Problem> {
    if let Some(bits) = ipv4 {
        client_ip = client_ip.ipv4_prefix(bits).at("ipv4_prefix")?;
    }
    if let Some(bits) = ipv6 {
        client_ip = client_ip.ipv6_prefix(bits).at("ipv6_prefix")?;
    }
    Ok(client_ip)
}

/// A sentence for each prefix that is set.
pub(in crate::config) fn prefixes_in_words(
    ipv4: Option<u8>,
    ipv6: Option<u8>,
) -> impl Iterator<Item = String> {
    let sentence = |(family, bits): (_, Option<u8>)| {
        Some(format!(
            "{family} addresses in the same /{} network are one client.",
            bits?
        ))
    };
    [("IPv4", ipv4), ("IPv6", ipv6)]
        .into_iter()
        .filter_map(sentence)
}
