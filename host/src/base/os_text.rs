//! Carries names that are not UTF-8 through strings, and back without loss.
//!
//! WASI, JSON and the protocol know only Unicode, but a download can hold any bytes. Each stray byte
//! (0x80 to 0xFF) stands as one character from the end of the last private-use plane.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;

const BASE: u32 = 0x10_fe00;

/// The byte that a character stands for, if it stands for one.
pub(crate) fn stray_byte(c: char) -> Option<u8> {
    u32::from(c).checked_sub(BASE).and_then(|offset| u8::try_from(offset).ok()).filter(|byte| *byte >= 0x80)
}

/// Every stand-in starts with this byte in UTF-8, and hardly anything else does.
fn may_hold_stand_ins(text: &str) -> bool {
    text.as_bytes().contains(&0xf4)
}

pub(crate) fn from_bytes(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = std::str::from_utf8(bytes)
        && !may_hold_stand_ins(text)
    {
        return text.into();
    }
    let stand_in = |byte: &u8| char::from_u32(BASE + u32::from(*byte));
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match stray_byte(c) {
                Some(_) => text.extend(c.encode_utf8(&mut [0; 4]).as_bytes().iter().filter_map(stand_in)),
                None => text.push(c),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(stand_in));
    }
    text.into()
}

pub(crate) fn to_bytes(text: &str) -> Cow<'_, [u8]> {
    if !may_hold_stand_ins(text) {
        return text.as_bytes().into();
    }
    let mut bytes = Vec::new();
    for c in text.chars() {
        match stray_byte(c) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(c.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes.into()
}

pub(crate) fn encode(name: &(impl AsRef<OsStr> + ?Sized)) -> Cow<'_, str> {
    from_bytes(name.as_ref().as_bytes())
}

pub(crate) fn to_os(text: &str) -> OsString {
    OsString::from_vec(to_bytes(text).into_owned())
}

pub(crate) fn to_path(text: &str) -> PathBuf {
    to_os(text).into()
}

/// This process's environment.
pub(crate) fn variables() -> impl Iterator<Item = (Arc<str>, Arc<str>)> {
    std::env::vars_os().map(|(name, value)| (encode(&name).into(), encode(&value).into()))
}

/// For `#[serde(with)]`: serde's own form of a path fails on stray bytes.
pub(crate) mod path {
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&super::encode(path))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
        String::deserialize(input).map(|text| super::to_path(&text))
    }
}

/// As [`path`], for a list.
pub(crate) mod paths {
    use std::path::PathBuf;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(paths: &[PathBuf], out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(paths.iter().map(super::encode))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<PathBuf>, D::Error> {
        Ok(Vec::<String>::deserialize(input)?.iter().map(|text| super::to_path(text)).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_name_that_holds_a_stand_in_survives() {
        let name = "a\u{10fee9}b".as_bytes();
        assert_eq!(to_bytes(&from_bytes(name)), name);
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn any_bytes_survive(bytes: Vec<u8>) {
            prop_assert_eq!(to_bytes(&from_bytes(&bytes)).into_owned(), bytes);
        }
    }
}
