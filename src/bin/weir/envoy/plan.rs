//! What each of a call's descriptors asks, and of which counter.

use smallvec::SmallVec;
use tower_weir::Key;

use super::messages::{Descriptor, Override, Request};
use crate::descriptors::{Domain, Label, Limit, MAX_ENTRIES, Mode, Rate, Unit};

const MAX_DESCRIPTORS: usize = 128;

pub(super) enum Plan<'a> {
    NoLimit,
    Unlimited,
    Counted(Check<'a>),
}

pub(super) struct Check<'a> {
    pub(super) label: &'a Label,
    pub(super) name: &'a str,
    pub(super) rate: Rate,
    pub(super) mode: Mode,
    pub(super) is_shadow: bool,
    pub(super) descriptor: &'a Descriptor,
    pub(super) charges_refusals: bool,
    pub(super) key: Key,
    pub(super) ask: Ask,
}

#[derive(Clone, Copy)]
pub(super) enum Ask {
    Take(u64),
    Look,
    Spend(u64),
    Refund(u64),
}

/// Validates a call. The error message quotes nothing from the call.
pub(super) fn check(request: &Request) -> Result<(), String> {
    let descriptors = &request.descriptors;
    if request.domain.is_empty() {
        Err("the call has no domain".to_owned())
    } else if !(1..=MAX_DESCRIPTORS).contains(&descriptors.len()) {
        Err(format!("a call has 1 to {MAX_DESCRIPTORS} descriptors"))
    } else if descriptors.iter().any(|it| it.entries.len() > MAX_ENTRIES) {
        Err(format!("a descriptor has at most {MAX_ENTRIES} entries"))
    } else {
        Ok(())
    }
}

/// A plan for each descriptor, in order.
pub(super) fn plans<'a>(request: &'a Request, domain: &'a Domain) -> Result<Vec<Plan<'a>>, String> {
    let mut replaced = Vec::new();
    let mut plans = Vec::with_capacity(request.descriptors.len());
    for descriptor in &request.descriptors {
        let (plan, limit) = plan(descriptor, request, domain)?;
        replaced.extend(limit.iter().flat_map(|limit| &limit.replaces));
        plans.push((plan, limit));
    }
    let unless_replaced = |(plan, limit): (_, Option<&Limit>)| match limit {
        Some(limit) if replaced.contains(&&limit.name) => Plan::NoLimit,
        _ => plan,
    };
    Ok(plans.into_iter().map(unless_replaced).collect())
}

fn plan<'a>(
    descriptor: &'a Descriptor,
    request: &Request,
    domain: &'a Domain,
) -> Result<(Plan<'a>, Option<&'a Limit>), String> {
    let entries = descriptor
        .entries
        .iter()
        .map(|entry| (&*entry.key, &*entry.value));
    let mut texts = SmallVec::<[&[u8]; 8]>::new();
    let mut keep = |key, value| texts.extend([key, value]);
    let (rate, limit) = match &descriptor.limit {
        Some(given) => {
            entries.for_each(|(key, value)| keep(key, value));
            (rate_of(given)?, None)
        }
        None => match domain.find(entries, keep) {
            Some(
                limit @ Limit {
                    rate: Some(rate), ..
                },
            ) => (*rate, Some(limit)),
            Some(limit) => return Ok((Plan::Unlimited, Some(limit))),
            None => return Ok((Plan::NoLimit, None)),
        },
    };
    let charges_refusals = limit.map_or(domain.charges_refusals, |limit| limit.charges_refusals);
    let ask = match descriptor
        .hits_addend
        .unwrap_or(request.hits_addend.max(1).into())
    {
        hits if descriptor.is_negative_hits => Ask::Refund(hits),
        0 => Ask::Look,
        hits if charges_refusals => Ask::Spend(hits),
        hits => Ask::Take(hits),
    };
    // This key is part of the stored format. It includes the period, so that one list of entries can
    // have two overrides, such as one per second and one per day.
    let scope = [
        Key::from(&domain.name),
        rate.quota.period().as_secs().into(),
    ];
    let check = Check {
        label: limit.map_or(&domain.overrides, |limit| &limit.label),
        name: limit.map_or("", |limit| &limit.name),
        rate,
        mode: limit.map_or(Mode::Refuses, |limit| limit.mode),
        is_shadow: limit.map_or(domain.is_shadow, |limit| limit.is_shadow),
        descriptor,
        charges_refusals,
        key: scope
            .into_iter()
            .chain(texts.into_iter().map(Key::from))
            .collect(),
        ask,
    };
    Ok((Plan::Counted(check), limit))
}

fn rate_of(given: &Override) -> Result<Rate, String> {
    let unit = Unit::numbered(given.unit).ok_or("an override has no known unit")?;
    Rate::new(
        given.requests_per_unit,
        unit,
        given.unit_multiplier.unwrap_or(1).max(1),
    )
    .map_err(|error| format!("in an override, {error}"))
}
