//! A command's arguments are text, also where YAML would take `1.10` or `0x1F` for a number.

use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

/// Reads a document a second time. The first reading tells where the numbers are.
pub(super) struct AsWritten<'a> {
    pub(super) value: &'a mut Value,
    pub(super) is_argument: bool,
}

impl<'de> DeserializeSeed<'de> for AsWritten<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<(), D::Error> {
        match self.value {
            Value::Object(_) => source.deserialize_map(self),
            Value::Array(_) => source.deserialize_seq(self),
            Value::Number(_) | Value::Bool(_) if self.is_argument => {
                // It fails only on a tag such as `!!int`, which says that a number is meant.
                String::deserialize(source).into_iter().for_each(|text| *self.value = text.into());
                Ok(())
            }
            _ => IgnoredAny::deserialize(source).map(drop),
        }
    }
}

impl<'de> Visitor<'de> for AsWritten<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a map or a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        for value in self.value.as_array_mut().into_iter().flatten() {
            items.next_element_seed(AsWritten { value, is_argument: self.is_argument })?;
        }
        items.next_element::<IgnoredAny>().map(drop)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(key) = members.next_key::<String>()? {
            match self.value.get_mut(&key) {
                Some(value) => {
                    members.next_value_seed(AsWritten { value, is_argument: self.is_argument || key == "args" })?
                }
                None => _ = members.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}
