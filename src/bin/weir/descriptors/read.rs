//! Building a domain from one file's YAML.

use tower_weir::Quota;

use super::{
    Domain, Label, Limit, MAX_ENTRIES, Mode, Rate, Unit,
    describe::{Description, allowance},
    names::Names,
    tree::{Level, Node},
};
use crate::yaml::{self, Fields, Problem};

/// A kind of YAML map: its name in error messages, and the fields that it may have.
type Kind = (&'static str, &'static [&'static str]);

const FILE: Kind = (
    "the top level",
    &["domain", "descriptors", "charge_refusals"],
);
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
        "calendar",
        "time_zone",
    ],
);
const REPLACED: Kind = ("an entry of `replaces`", &["name"]);

const IGNORED: [&str; 3] = ["detailed_metric", "value_to_metric", "metadata"];

struct Reader<'a> {
    domain: &'a str,
    /// The default for limits that do not set `charge_refusals` themselves.
    charges_refusals: bool,
    is_shadow: bool,
    names: Names,
    /// The keys and values above the present descriptor.
    path: Vec<(&'a str, &'a str)>,
    description: Description,
}

/// `is_shadow` puts every limit in shadow mode.
pub(super) fn domain(document: &yaml::Node, is_shadow: bool) -> Result<Domain, Problem> {
    let fields = fields(document, FILE)?;
    let (name, charges_refusals) = (fields.text("domain")?, fields.flag("charge_refusals")?);
    if name.is_empty() {
        return document.problem("there is no `domain`; add the one that Envoy's filter names");
    }
    let read = |names| {
        let mut reader = Reader {
            domain: name,
            charges_refusals,
            is_shadow,
            names,
            path: Vec::new(),
            description: Description::default(),
        };
        Ok((reader.level(&fields)?, reader))
    };
    let (mut root, mut reader) = read(Names::default())?;
    if let Some(names) = reader.names.told_apart() {
        (root, reader) = read(names)?;
    }
    let overrides = Label::stored_name([name, "override"]);
    let sentence = "The limits that Envoy sends with its calls.".to_owned();
    Ok(Domain {
        name: name.to_owned(),
        root,
        overrides: Label::new(overrides.clone(), overrides, sentence),
        charges_refusals,
        is_shadow,
        labels: reader.names.labels,
        words: reader.description.finish(),
    })
}

fn fields(node: &yaml::Node, (_, known): Kind) -> Result<Fields<'_>, Problem> {
    node.fields(known, &|name| {
        let home = [RATE_LIMIT, FILE, DESCRIPTOR]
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
            self.path.push((key, value));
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
        let mode = if descriptor.flag("quota_mode")? {
            Mode::Quota
        } else {
            Mode::Refuses
        };
        let is_shadow = descriptor.flag("shadow_mode")? || self.is_shadow;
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
        let rate = rate(node, &own)?;
        let sentence = || format!("Allows {}.", allowance(rate, &self.path, mode, is_shadow));
        let limit = Limit {
            rate,
            name: name.to_owned(),
            replaces,
            mode,
            is_shadow,
            charges_refusals: own
                .get("charge_refusals")
                .map_or(Ok(self.charges_refusals), yaml::Node::flag)?,
            label: self.names.label(self.domain, &self.path, name, sentence),
        };
        self.description.add(&limit, &self.path, node.line);
        Ok(Some(limit))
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
        return match [
            "unit",
            "unit_multiplier",
            "algorithm",
            "burst",
            "calendar",
            "time_zone",
        ]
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
    calendar(rate, fields).map(Some)
}

/// A `time_zone` implies `calendar`.
fn calendar(rate: Rate, fields: &Fields<'_>) -> Result<Rate, Problem> {
    let (flag, zone) = (fields.get("calendar"), fields.get("time_zone"));
    let Some(field) = zone.or(flag) else {
        return Ok(rate);
    };
    if !flag.map_or(Ok(true), yaml::Node::flag)? {
        return zone.map_or(Ok(rate), |it| {
            it.problem("a time zone needs the calendar; remove `calendar: false`")
        });
    }
    if matches!(rate.unit, Unit::Second | Unit::Minute | Unit::Hour) {
        return field
            .problem("only a day, week, month or year can follow the calendar; remove this");
    }
    if rate.quota != rate.quota.fixed_window() {
        return field.problem(
            "only a fixed window can follow the calendar; remove this, or `algorithm` and `burst`",
        );
    }
    (rate.on_calendar(zone.map_or(Ok("UTC"), yaml::Node::text)?))
        .or_else(|error| field.problem(error.to_string()))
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
