//! Time zones, by a number that a [`Quota`](super::Quota) can carry and still be `Copy`.

use std::sync::{Mutex, OnceLock};

use jiff::tz::{self, TimeZone, TimeZoneDatabase};

use crate::{Error, error::Quoted, sync::lock};

/// The database has about 600 names. A zone is read once, and kept for the life of the process.
static ZONES: [OnceLock<TimeZone>; 2_048] = [const { OnceLock::new() }; 2_048];

/// The system's database is the more likely to be up to date. A machine that has none, or an old one,
/// gets the copy that is built in.
pub(super) fn number(name: &str) -> Result<u16, Error> {
    static ADDING: Mutex<()> = Mutex::new(());
    let zone = (tz::db()
        .get(name)
        .or_else(|_| TimeZoneDatabase::bundled().get(name))
        .ok())
    .filter(|zone| !zone.is_unknown())
    .ok_or_else(|| {
        Error::new(format!(
            "{} is not a time zone; write its IANA name, such as \"America/New_York\" or \"UTC\"",
            Quoted(name)
        ))
    })?;
    if zone.iana_name() == Some("UTC") {
        return Ok(0);
    }
    let _adding = lock(&ADDING);
    let holds = |slot: &OnceLock<TimeZone>| {
        slot.get_or_init(|| zone.clone()).iana_name() == zone.iana_name()
    };
    let index = ZONES.iter().position(holds);
    (index.map(|index| index as u16 + 1))
        .ok_or_else(|| Error::new("there are too many time zones in use"))
}

pub(super) fn get(number: u16) -> &'static TimeZone {
    static UTC: TimeZone = TimeZone::UTC;
    let slot = usize::from(number)
        .checked_sub(1)
        .and_then(|index| ZONES.get(index));
    slot.and_then(OnceLock::get).unwrap_or(&UTC)
}
