//! Writes new results into a case. Only the values that differ are touched, so comments and layout stay.

use std::fs;
use std::ops::Range;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::case::{Case, MAX_MIB};
use super::judge::{Difference, FILES_KEY};
use crate::base::error::IoContext;
use crate::{Error, Result};

pub(super) fn rewrite(file: &Path, text: &str, differences: &[Difference]) -> Result<()> {
    let edited = differences.iter().try_fold(text.to_owned(), |text, difference| apply(&text, difference));
    let edited = edited.filter(|edited| Case::parse(edited, file).is_ok() && given(edited) == given(text));
    let edited = edited.ok_or_else(|| {
        let fix = "keep what it expects under the headers [expect] and [expect.files]";
        Error::malformed(file, None, format!("cannot accept into this layout, so the case is as it was; {fix}"))
    })?;

    let file = &file.canonicalize().cannot("read", file)?;
    let old = fs::read(file).cannot("read", file)?;
    if crate::base::text::decode(&old) != text {
        return Err(Error::malformed(file, None, "it was edited during the run, and is left as it is; run it again"));
    }
    // Its code page was a guess, and writing a wrong one back would garble the text. UTF-16 has zero bytes.
    if str::from_utf8(&old).is_err() && !old.contains(&0) {
        return Err(Error::malformed(file, None, "it is in a legacy code page; save it as UTF-8 to accept results"));
    }
    let edited = if old.contains(&b'\r') { edited.replace('\n', "\r\n") } else { edited };
    if edited.len() as u64 > MAX_MIB << 20 {
        let fix = "the case is as it was; check less, for example with log_contains";
        return Err(Error::malformed(file, None, format!("the results are over {MAX_MIB} MiB, so {fix}")));
    }
    let permissions = file.metadata().cannot("read", file)?.permissions();
    crate::store::home::write_atomically(file, edited.as_bytes())?;
    fs::set_permissions(file, permissions).cannot("set the mode of", file)
}

/// All of a case but what it expects. As text, because NaN is not equal to itself.
fn given(text: &str) -> Option<String> {
    let mut table: toml::Table = text.parse().ok()?;
    table.remove("expect");
    Some(format!("{table:?}"))
}

fn apply(text: &str, difference: &Difference) -> Option<String> {
    let document = DeTable::parse(text).ok()?;
    let expect = document.get_ref().get("expect");
    let old = expect.and_then(|expect| expect.get_ref().get(difference.key));
    let (entry, is_header) = (difference.entry(&difference.found), |span: Range<usize>| text[span].starts_with('['));
    let at_end = |section: &str| Some(format!("{}\n\n{section}", text.trim_end()));

    let (span, replacement) = match (old, difference.key) {
        (Some(old), FILES_KEY) if is_header(old.span()) => (old.span().start..end_of(old), entry.trim_end().into()),
        (Some(old), FILES_KEY) => (old.span(), inline_table(&difference.found)?),
        (Some(old), _) => (old.span(), difference.found.clone()),
        (None, FILES_KEY) => return at_end(&entry),
        (None, _) => match expect.filter(|expect| is_header(expect.span())) {
            None => return at_end(&format!("[expect]\n{entry}")),
            Some(expect) => {
                let own_values = expect.get_ref().as_table()?.values().filter(|value| !value.get_ref().is_table());
                let last = own_values.map(|value| value.span().end).fold(expect.span().end, usize::max);
                let line_end = text[last..].find('\n').map_or(text.len(), |length| last + length);
                (line_end..line_end, format!("\n{}", entry.trim_end()))
            }
        },
    };
    Some([&text[..span.start], &replacement, &text[span.end..]].concat())
}

fn inline_table(lines: &str) -> Option<String> {
    Some(toml::Value::Table(lines.parse().ok()?).to_string())
}

/// The span of a table with a header is only that header.
fn end_of(value: &Spanned<DeValue>) -> usize {
    value
        .get_ref()
        .as_table()
        .into_iter()
        .flat_map(|table| table.values())
        .map(end_of)
        .fold(value.span().end, usize::max)
}
