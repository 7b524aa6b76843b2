//! Reads YAML, or JSON, within bounds.

use std::path::Path;

use serde_json::Value;

use crate::error::{Error, Result};
use crate::text::{self, printable};

const MAX_YAML_MIB: u64 = 4;
const MAX_JSON_MIB: u64 = 64;
/// What aliases may expand to. A manifest with a hundred shared `exec` maps needs a tenth of it.
const MAX_REPLAYED_EVENTS: usize = 100_000;
const MAX_TEXT_BYTES: usize = 16 << 20;

/// A file that ends in `.json` is read as JSON, and any other as YAML.
pub(crate) fn read(path: &Path) -> Result<Value> {
    if crate::catalog::has_ending(path, "json") {
        let parsed = serde_json::from_str(&text::read(path, MAX_JSON_MIB)?);
        return parsed
            .map_err(|error| Error::malformed(path, Some(error.line()), format!("this is not JSON: {error}")));
    }
    parse(&text::read(path, MAX_YAML_MIB)?).map_err(|(line, message)| Error::malformed(path, line, message))
}

pub(super) fn parse(text: &str) -> Result<Value, (Option<usize>, String)> {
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
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        let (line, cause) = (error.location().map(|place| place.line() as usize), error.to_string());
        let is_runaway = ["budget", "limit"].iter().any(|word| cause.contains(word));
        let fix = if is_runaway { "it nests too deep or its aliases expand too far" } else { "mend the YAML" };
        (line, format!("{}; {fix}", printable(&cause[..cause.floor_char_boundary(300)])))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::text::tests::seeded(1000))]

        #[test]
        fn any_text_is_a_value_or_an_error_on_one_line(text in r#"([-?:,\[\]{}#&*!|>'"%@ \n\tab1]|<<|---){0,40}"#) {
            if let Err((_, message)) = parse(&text) {
                prop_assert!(!message.contains('\n'), "{message}");
            }
        }
    }
}
