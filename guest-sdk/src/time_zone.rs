//! The host's time zone, which WASI does not tell.
//!
//! ```
//! let offset = nzbox_sdk::time_zone::offset_at(std::time::SystemTime::now());
//! nzbox_sdk::info!("{} is {} minutes ahead of UTC", offset.abbreviation, offset.seconds / 60);
//! ```

use std::time::{SystemTime, UNIX_EPOCH};

/// How local time relates to UTC at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Offset {
    /// Seconds to add to UTC.
    pub seconds: i32,
    /// Whether daylight saving is in force.
    pub daylight_saving: bool,
    /// Such as `CET`.
    pub abbreviation: String,
}

/// The offset at a moment.
pub fn offset_at(moment: SystemTime) -> Offset {
    look_up(match moment.duration_since(UNIX_EPOCH) {
        Ok(after) => 0_i64.saturating_add_unsigned(after.as_secs()),
        Err(before) => 0_i64.saturating_sub_unsigned(before.duration().as_secs()),
    })
}

#[cfg(target_family = "wasm")]
fn look_up(unix_seconds: i64) -> Offset {
    let offset = crate::bindings::host::time_zone::offset_at(unix_seconds);
    Offset { seconds: offset.seconds, daylight_saving: offset.daylight_saving, abbreviation: offset.abbreviation }
}

#[cfg(not(target_family = "wasm"))]
fn look_up(unix_seconds: i64) -> Offset {
    use jiff::{Timestamp, tz::TimeZone};

    let nearest = if unix_seconds < 0 { Timestamp::MIN } else { Timestamp::MAX };
    let zone = TimeZone::system();
    let info = zone.to_offset_info(Timestamp::from_second(unix_seconds).unwrap_or(nearest));
    Offset {
        seconds: info.offset().seconds(),
        daylight_saving: info.dst().is_dst(),
        abbreviation: info.abbreviation().to_owned(),
    }
}
