//! Reads YAML, or JSON, within bounds.

use std::path::Path;

use serde::de::DeserializeSeed;
use serde_json::Value;

use super::as_written::AsWritten;
use crate::base::error::{Error, Result};
use crate::base::text::{self, printable};

const MAX_YAML_MIB: u64 = 4;
const MAX_JSON_MIB: u64 = 64;
/// What aliases may expand to. A manifest with a hundred shared `exec` maps needs a tenth of it.
const MAX_REPLAYED_EVENTS: usize = 100_000;
const MAX_TEXT_BYTES: usize = 16 << 20;

/// A file that ends in `.json` is read as JSON, and any other as YAML.
pub(crate) fn read(path: &Path) -> Result<Value> {
    read_with(path, false)
}

pub(super) fn read_manifest(path: &Path) -> Result<Value> {
    read_with(path, true)
}

fn read_with(path: &Path, has_commands: bool) -> Result<Value> {
    if crate::base::paths::has_ending(path, "json") {
        let parsed = serde_json::from_str(&read_unicode(path, MAX_JSON_MIB)?);
        return parsed
            .map_err(|error| Error::malformed(path, Some(error.line()), format!("this is not JSON: {error}")));
    }
    parse(&read_unicode(path, MAX_YAML_MIB)?, has_commands)
        .map_err(|(line, message)| Error::malformed(path, line, message))
}

/// Both formats are Unicode, and a guess at a legacy code page would garble text in silence.
fn read_unicode(path: &Path, limit_mib: u64) -> Result<String> {
    let (decoded, bytes) = (text::read(path, limit_mib)?, text::read_start(path, limit_mib << 20)?);
    match str::from_utf8(&bytes) {
        // UTF-16 has zero bytes.
        Err(error) if !bytes.contains(&0) => {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            Err(Error::malformed(path, Some(line), "this is in a legacy code page; save the file as UTF-8"))
        }
        _ => Ok(decoded),
    }
}

fn options() -> serde_saphyr::Options {
    let mut budget = serde_saphyr::Budget::default();
    budget.max_total_scalar_bytes = MAX_TEXT_BYTES;
    // One anchor that every endpoint shares is ordinary here.
    budget.enforce_alias_anchor_ratio = false;
    let mut options = serde_saphyr::Options::default();
    options.budget = Some(budget);
    options.alias_limits.max_total_replayed_events = MAX_REPLAYED_EVENTS;
    // An argument `no` or `007` must arrive as it was written.
    options.strict_booleans = true;
    options.leading_zero_numbers_as_strings = true;
    options.non_finite_float_policy = serde_saphyr::options::NonFiniteFloatPolicy::AsString;
    options.with_snippet = false;
    options
}

fn parse(text: &str, has_commands: bool) -> Result<Value, (Option<usize>, String)> {
    let parsed = serde_saphyr::from_str_with_options(text, options()).and_then(|mut value: Value| {
        if has_commands && value.is_object() {
            let again = AsWritten { value: &mut value, is_argument: false };
            serde_saphyr::with_deserializer_from_str_with_options(text, options(), |it| again.deserialize(it))?;
        }
        Ok(value)
    });
    parsed.map_err(|error| {
        let (line, cause) = (error.location().map(|place| place.line() as usize), error.to_string());
        let is_runaway = ["budget", "limit"].iter().any(|word| cause.contains(word));
        let fix = match text.lines().position(|line| line.contains('\u{a0}')) {
            _ if is_runaway => "it nests too deep or its aliases expand too far".into(),
            Some(index) => format!("line {} has a no-break space, which YAML does not take for a space", index + 1),
            None => "mend the YAML".into(),
        };
        (line, format!("{}; {fix}", printable(&cause[..cause.floor_char_boundary(300)])))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn arguments_stay_as_they_are_written() {
        let text = "a: &a {1: 0x1F, args: [1.10, {value: 0x1F}, True, +5, ~]}\nb: {<<: *a}";
        let expected = serde_json::json!({"1": 31, "args": ["1.10", {"value": "0x1F"}, "True", "+5", null]});
        assert_eq!(parse(text, true).unwrap()["b"], expected);
        let tagged =
            parse("a: !!float 1\nargs: [!!int 5, 1.10, !!bool true, {value: !!float 2.5}, 0x1F]", true).unwrap();
        assert_eq!(tagged["args"], serde_json::json!([5, "1.10", true, {"value": 2.5}, "0x1F"]));
    }

    #[test]
    fn a_number_in_json_keeps_every_digit() {
        let file = tempfile::NamedTempFile::with_suffix(".json").unwrap();
        std::fs::write(&file, "[94.95886283158103]").unwrap();
        assert_eq!(read(file.path()).unwrap().to_string(), "[94.95886283158103]");
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(1000))]

        #[test]
        fn any_text_is_a_value_or_an_error_on_one_line(text in r#"([-?:,\[\]{}#&*!|>'"%@ \n\tab1]|<<|---){0,40}"#) {
            if let Err((_, message)) = parse(&text, true) {
                prop_assert!(!message.contains('\n'), "{message}");
            }
            prop_assert_eq!(parse(&text, true), parse(&text, false));
        }
    }
}
