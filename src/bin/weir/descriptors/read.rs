//! From one file's YAML to its domain.

use std::{collections::HashMap, sync::Arc};

use tower_weir::Quota;

use super::{
    Domain, Label, Limit, MAX_ENTRIES, Mode, Rate, Unit,
    describe::Description,
    tree::{Level, Node},
};
use crate::yaml::{self, Fields, Problem};

/// A kind of map: what to call it, and its fields.
type Kind = (&'static str, &'static [&'static str]);

const FILE: Kind = ("the top level", &["domain", "descriptors"]);
const DESCRIPTOR: Kind = (
    "a descriptor",
    &[
        "key",
        "value",
        "rate_limit",
        "descriptors",
        "shadow_mode",
        "quota_mode",
        "share_threshold",
        "detailed_metric",
        "value_to_metric",
        "metadata",
    ],
);
const RATE_LIMIT: Kind = (
    "a `rate_limit`",
    &[
        "unit",
        "requests_per_unit",
        "unlimited",
        "name",
        "replaces",
        "algorithm",
        "burst",
        "unit_multiplier",
        "charge_refusals",
    ],
);
const REPLACED: Kind = ("an entry of `replaces`", &["name"]);

const IGNORED: [&str; 3] = ["detailed_metric", "value_to_metric", "metadata"];

struct Reader<'a> {
    domain: &'a str,
    labels: HashMap<String, Arc<Label>>,
    /// The keys above the present descriptor, each with whether it has a value.
    path: Vec<(&'a str, bool)>,
    description: Description,
}

pub(super) fn domain(document: &yaml::Node) -> Result<Domain, Problem> {
    let fields = fields(document, FILE)?;
    let name = fields.text("domain")?;
    if name.is_empty() {
        return document.problem("there is no `domain`; add the one that Envoy's filter names");
    }
    let mut reader = Reader {
        domain: name,
        labels: HashMap::new(),
        path: Vec::new(),
        description: Description::default(),
    };
    let root = reader.level(&fields)?;
    Ok(Domain {
        name: name.to_owned(),
        root,
        overrides: Label::new(&format!("{name}.override")),
        words: reader.description.finish(),
    })
}

fn fields(node: &yaml::Node, (_, known): Kind) -> Result<Fields<'_>, Problem> {
    node.fields(known, &|name| {
        let home = [FILE, DESCRIPTOR, RATE_LIMIT]
            .into_iter()
            .find(|(_, fields)| fields.contains(&name));
        let likeness = |field: &&&str| {
            (strsim::jaro_winkler(&name.to_ascii_lowercase(), field) * 100.0) as u32
        };
        let shown: String = name.chars().take(80).flat_map(char::escape_debug).collect();
        match (
            home,
            known
                .iter()
                .filter(|it| likeness(it) > 80)
                .max_by_key(likeness),
        ) {
            (Some((home, _)), _) => format!("`{name}` belongs in {home}; check its indentation"),
            (_, Some(meant)) => format!("unknown field `{shown}`; did you mean `{meant}`?"),
            _ => format!("unknown field `{shown}`; use one of {}", known.join(", ")),
        }
    })
}

impl<'a> Reader<'a> {
    fn level(&mut self, parent: &Fields<'a>) -> Result<Level, Problem> {
        let mut level = Level::default();
        for descriptor in parent.list("descriptors")? {
            let fields = fields(descriptor, DESCRIPTOR)?;
            let (key, value) = (fields.text("key")?, fields.text("value")?);
            let is_shared = fields.flag("share_threshold")?;
            if key.is_empty() {
                return descriptor.problem("this descriptor has no `key`; add one");
            }
            if self.path.len() == MAX_ENTRIES {
                return descriptor.problem(format!(
                    "descriptors are nested more than {MAX_ENTRIES} deep"
                ));
            }
            if let Some(flag) = fields
                .get("share_threshold")
                .filter(|_| is_shared && !value.contains('*'))
            {
                return flag.problem(
                    "`share_threshold` is for a `value` with `*` in it; add one, or remove this",
                );
            }
            for name in IGNORED {
                if let Some(field) = fields.get(name) {
                    self.description.ignore(name, field.line);
                }
            }
            self.path.push((key, !value.is_empty()));
            let node = Node {
                limit: self.limit(&fields)?,
                shared_as: is_shared.then(|| value.to_owned()),
                children: self.level(&fields)?,
            };
            self.path.pop();
            if !level.insert(key, value, node) {
                return descriptor.problem(
                    "an earlier descriptor beside this one has the same key and value; merge them",
                );
            }
        }
        Ok(level)
    }

    fn limit(&mut self, descriptor: &Fields<'a>) -> Result<Option<Limit>, Problem> {
        let mode = match (
            descriptor.flag("shadow_mode")?,
            descriptor.flag("quota_mode")?,
        ) {
            (true, _) => Mode::Shadow,
            (false, true) => Mode::Quota,
            (false, false) => Mode::Refuses,
        };
        let Some(node) = descriptor.get("rate_limit") else {
            return Ok(None);
        };
        let own = fields(node, RATE_LIMIT)?;
        let (name, mut replaces) = (own.text("name")?, Vec::new());
        for entry in own.list("replaces")? {
            match fields(entry, REPLACED)?.text("name")? {
                "" => return entry.problem("this names no limit; add a `name`"),
                other if other == name => {
                    return entry.problem("a limit cannot replace itself; remove this");
                }
                other => replaces.push(other.to_owned()),
            }
        }
        let limit = Limit {
            rate: rate(node, &own)?,
            name: name.to_owned(),
            replaces,
            mode,
            charges_refusals: own.flag("charge_refusals")?,
            label: self.label(name),
        };
        self.description.add(&limit, &self.path, node.line);
        Ok(Some(limit))
    }

    /// The domain, and the limit's name or else its keys.
    fn label(&mut self, name: &str) -> Arc<Label> {
        let keys: Vec<_> = self.path.iter().map(|(key, _)| *key).collect();
        let own = if name.is_empty() {
            keys.join(".")
        } else {
            name.to_owned()
        };
        let text = format!("{}.{own}", self.domain);
        self.labels
            .entry(text)
            .or_insert_with_key(|text| Label::new(text))
            .clone()
    }
}

fn rate(node: &yaml::Node, fields: &Fields<'_>) -> Result<Option<Rate>, Problem> {
    let number = |name| fields.get(name).map(yaml::Node::number).transpose();
    let count = number("requests_per_unit")?.unwrap_or(0);
    if fields.flag("unlimited")? {
        let needless = |name| {
            Some((
                name,
                fields.get(name).filter(|it| it.text().ok() != Some(""))?,
            ))
        };
        return match ["unit", "unit_multiplier", "algorithm", "burst"]
            .into_iter()
            .find_map(needless)
        {
            Some((name, field)) => field.problem(format!(
                "an unlimited limit has no `{name}`; remove one of the two"
            )),
            None => Ok(None),
        };
    }
    let Some(unit) = Unit::named(fields.text("unit")?.trim()) else {
        return (fields.get("unit").unwrap_or(node))
            .problem("`unit` must be second, minute, hour, day, week, month or year");
    };
    let mut rate =
        Rate::new(count, unit, number("unit_multiplier")?.unwrap_or(1)).or_else(|error| {
            (fields.get("unit_multiplier").unwrap_or(node)).problem(error.to_string())
        })?;
    rate.quota = shape(rate.quota, node, fields, number("burst")?)?;
    Ok(Some(rate))
}

/// A `burst` with no `algorithm` makes a token bucket.
fn shape(
    quota: Quota,
    node: &yaml::Node,
    fields: &Fields<'_>,
    burst: Option<u32>,
) -> Result<Quota, Problem> {
    let at = |name| fields.get(name).unwrap_or(node);
    let size = burst.unwrap_or(quota.count());
    let name = fields
        .text("algorithm")?
        .trim()
        .to_ascii_lowercase()
        .replace(['_', ' '], "-");
    let bucket = Quota::new(quota.count(), quota.period())
        .or_else(|error| node.problem(error.to_string()))?;
    Ok(match (&*name, burst) {
        (_, Some(0)) => return at("burst").problem("a burst of 0 admits nothing; use 1 or more"),
        ("", Some(_)) | ("token-bucket", _) => bucket.burst(size),
        ("gcra", _) => bucket.gcra(size),
        ("leaky-bucket", _) => bucket.leaky_bucket(size),
        ("" | "fixed-window", None) => quota,
        ("sliding-window", None) => quota.sliding_window(),
        ("sliding-log", None) => quota.sliding_log(),
        ("sliding-buckets", None) => quota.sliding_buckets(10),
        ("fixed-window" | "sliding-window" | "sliding-log" | "sliding-buckets", Some(_)) => {
            return at("burst")
                .problem("a window or log has no burst; remove this, or use a bucket algorithm");
        }
        _ => {
            return at("algorithm").problem(
                "`algorithm` must be fixed-window, token-bucket, gcra, leaky-bucket, sliding-window, sliding-log or sliding-buckets",
            );
        }
    })
}
