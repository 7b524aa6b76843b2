//! Sizes, times and the other single values in a case.

use std::fmt;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::case::{FileEntry, FileSpec};
use crate::base::text::quoted;

const MAX_SIZE: u64 = 1 << 40;
/// Largest first.
const UNITS: [(&str, u64); 9] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("KB", 1000),
    ("B", 1),
];

/// Reads a type from any TOML value, and says how to write it when that fails.
macro_rules! read_with {
    ($name:ident, $how:literal) => {
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let value = Value::deserialize(input)?;
                Self::read(&value).ok_or_else(|| D::Error::custom(format!("{} is not {}", quoted(&bare(&value)), $how)))
            }
        }
    };
}

fn bare(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// An option's value, as nzbget.conf would spell it.
pub(super) struct Setting(pub(super) String);
read_with!(Setting, "text, a number, true or false; put a name that holds a dot in quotes");

impl Setting {
    fn read(value: &Value) -> Option<Self> {
        match value {
            Value::Boolean(is_on) => Some(Self(if *is_on { "yes" } else { "no" }.into())),
            Value::Array(_) | Value::Table(_) => None,
            value => Some(Self(bare(value))),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Size(pub(super) u64);
read_with!(Size, "a size of at most 1 TiB; write bytes, or text such as \"700 MB\" or \"1.5 GiB\"");

impl Size {
    fn read(value: &Value) -> Option<Self> {
        let text = bare(value);
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = Some(unit.trim()).filter(|unit| !unit.is_empty()).unwrap_or("B");
        let (_, factor) = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
        let number: f64 = number.trim().parse().ok()?;
        let bytes = (number * *factor as f64).round();
        let is_whole = *factor > 1 || number == bytes;
        (is_whole && (0.0..=MAX_SIZE as f64).contains(&bytes)).then_some(Self(bytes as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, factor)| *factor > 1 && self.0 > 0 && self.0.is_multiple_of(*factor)) {
            Some((unit, factor)) => write!(f, "\"{} {unit}\"", self.0 / factor),
            None => write!(f, "{}", self.0),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Mode(pub(super) u32);
read_with!(Mode, "a mode; write octal digits in quotes, such as \"644\"");

impl Mode {
    fn read(value: &Value) -> Option<Self> {
        u32::from_str_radix(value.as_str()?.trim(), 8).ok().filter(|bits| *bits <= 0o7777).map(Self)
    }
}

#[derive(Clone)]
pub(super) struct Hex(pub(super) Vec<u8>);
read_with!(Hex, "pairs of hex digits in quotes, such as \"4d 5a\"");

impl Hex {
    fn read(value: &Value) -> Option<Self> {
        let digits = value.as_str()?.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_digit(16));
        let digits = digits.collect::<Option<Vec<_>>>()?;
        digits.chunks(2).map(|pair| Some((pair[0] * 16 + pair.get(1)?) as u8)).collect::<Option<_>>().map(Self)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Moment(pub(super) Timestamp);
read_with!(Moment, "a time from 1970 on, such as 2025-01-31 or 2025-01-31T12:00:00Z");

impl Moment {
    fn read(value: &Value) -> Option<Self> {
        let text = bare(value);
        let in_utc = || TimeZone::UTC.to_timestamp(text.trim().parse().ok()?).ok();
        text.trim().parse().ok().or_else(in_utc).filter(|time| *time >= Timestamp::UNIX_EPOCH).map(Self)
    }
}

impl Default for Moment {
    /// 2025-01-01T12:00:00Z.
    fn default() -> Self {
        Self(Timestamp::constant(1_735_732_800, 0))
    }
}

pub(super) struct Zone(pub(super) TimeZone);
read_with!(Zone, "a time zone on this machine; write a name such as \"Europe/Berlin\", or a POSIX rule");

impl Zone {
    fn read(value: &Value) -> Option<Self> {
        let name = value.as_str()?.trim();
        TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok().map(Self)
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

/// Not `untagged`, which would hide the name of a mistyped key.
impl<'de> Deserialize<'de> for FileEntry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(FileVisitor).map(Self)
    }
}

struct FileVisitor;

impl<'de> Visitor<'de> for FileVisitor {
    type Value = FileSpec;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the file's text, or a table such as { size = \"4 GB\" }")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<FileSpec, E> {
        Ok(FileSpec { text: Some(text.into()), ..FileSpec::default() })
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<FileSpec, A::Error> {
        let spec = FileSpec::deserialize(MapAccessDeserializer::new(table))?;
        let contents = [spec.text.is_some(), spec.hex.is_some(), spec.from.is_some(), spec.link.is_some()];
        if contents.into_iter().filter(|is_given| *is_given).count() > 1 {
            return Err(A::Error::custom("give only one of text, hex, from and link"));
        }
        if spec.link.is_some() && (spec.size.is_some() || spec.mode.is_some() || spec.modified.is_some()) {
            return Err(A::Error::custom("a link has no size, mode or time of its own"));
        }
        Ok(spec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_back_as_they_are_written() {
        for (text, bytes) in [("4 GB", 4_000_000_000), ("1.5gib", 3 << 29), (" 12 ", 12), ("0", 0), ("1 TiB", 1 << 40)]
        {
            let size = Size::read(&text.into()).unwrap();
            assert_eq!(size.0, bytes);
            assert_eq!(Size::read(&size.to_string().parse().unwrap()).unwrap().0, bytes);
        }
        for text in ["", "-1", "1,5 GB", "1.5", "2 TiB", "4 G", "inf", "1e3"] {
            assert!(Size::read(&text.into()).is_none(), "{text}");
        }
    }

    #[test]
    fn a_time_without_an_offset_is_in_utc() {
        for text in ["2025-01-31", "2025-01-31T00:00:00", "2025-01-31T01:00:00+01:00", "'2025-01-31 00:00Z'"] {
            assert_eq!(Moment::read(&text.parse().unwrap()).unwrap().0.to_string(), "2025-01-31T00:00:00Z");
        }
    }
}
