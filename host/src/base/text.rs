//! Text as people save it, and as it is safe to show.

use std::borrow::Cow;
use std::fmt::Write;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;

/// Opens a regular file. Anything else could block for ever.
pub(crate) fn open_regular(path: &Path) -> Result<File> {
    if !path.metadata().cannot("read", path)?.is_file() {
        return Err(Error::malformed(path, None, "this is not a regular file"));
    }
    File::open(path).cannot("read", path)
}

/// At most `limit` bytes from the start of a file.
pub(crate) fn read_start(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_regular(path)?.take(limit).read_to_end(&mut bytes).cannot("read", path)?;
    Ok(bytes)
}

/// Reads and decodes a whole text file of at most `limit_mib`.
pub(crate) fn read(path: &Path, limit_mib: u64) -> Result<String> {
    let limit = limit_mib << 20;
    let bytes = read_start(path, limit + 1)?;
    if bytes.len() as u64 > limit {
        return Err(Error::malformed(path, None, format!("larger than {limit_mib} MiB; is this the right file?")));
    }
    Ok(decode(&bytes))
}

/// Decodes UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, and ends every line with `\n`.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf_16 = |encoding: &'static Encoding| encoding.decode_without_bom_handling(bytes).0;
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => utf_16(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => utf_16(UTF_16BE),
        // Piece by piece, so that one line added in another editor does not spoil the rest.
        _ => (bytes.utf8_chunks())
            .flat_map(|chunk| [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0])
            .collect::<String>()
            .into(),
    };
    // DOS tools end a file with Ctrl-Z, and a file saved twice can have two marks.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    if text.contains('\r') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.into()
    }
}

/// The items of a list that is split on `,` or `;`.
pub(crate) fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ';']).map(str::trim).filter(|item| !item.is_empty())
}

pub(crate) fn is_yes(text: &str) -> bool {
    ["yes", "on", "1", "true"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

pub(crate) fn strip_prefix_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Whether a character could break a line, steer a terminal or reorder what is shown.
pub(crate) fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text on one line, with control characters and stray bytes written as escapes. Tabs stay.
///
/// ```
/// assert_eq!(nzbox::printable("two\nlines\x1b[2J"), r"two\nlines\x1b[2J");
/// ```
pub fn printable(text: &str) -> Cow<'_, str> {
    let needs_escape = |c: char| (is_control(c) && c != '\t') || os_text::stray_byte(c).is_some();
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        let _ = match (c, os_text::stray_byte(c).map_or(u32::from(c), u32::from)) {
            _ if !needs_escape(c) => out.write_char(c),
            ('\n', _) => out.write_str("\\n"),
            ('\r', _) => out.write_str("\\r"),
            (_, code @ ..=0xff) => write!(out, "\\x{code:02x}"),
            (_, code) => write!(out, "\\u{{{code:x}}}"),
        };
    }
    out.into()
}

/// A path, fit for a message.
pub(crate) fn shown(path: &Path) -> String {
    printable(&os_text::encode(path)).into_owned()
}

/// A number of bytes, fit for a message.
pub(crate) fn size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, power)| bytes >> power > 0) {
        Some((unit, power)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << power) as f64),
        None => format!("{bytes} bytes"),
    }
}

#[cfg(feature = "cli")]
pub(crate) fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// The start of someone's text in quotes, fit for a message.
pub(crate) fn quoted(text: &str) -> String {
    let start = &text[..text.floor_char_boundary(200)];
    format!("\"{}{}\"", printable(start), if start.len() < text.len() { "…" } else { "" })
}

/// One word of a command that the user may paste into a shell.
pub(crate) fn shell_word(text: &str) -> String {
    let text = printable(text);
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:+,@".contains(c)) {
        return text.into_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Seeded, so that a failure repeats.
    pub(crate) fn seeded(cases: u32) -> ProptestConfig {
        let setting = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
        let cases = setting("PROPTEST_CASES", cases.into()) as u32;
        let rng_seed = proptest::test_runner::RngSeed::Fixed(setting("PROPTEST_RNG_SEED", 93u64));
        ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
    }

    /// The same text in each form that editors save.
    pub(crate) fn as_people_save(text: &str) -> Vec<Vec<u8>> {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let marked = format!("\u{feff}{text}");
        vec![
            marked.clone().into_bytes(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            WINDOWS_1252.encode(text).0.into_owned(),
        ]
    }

    #[test]
    fn every_saved_form_reads_alike() {
        let text = "Name=Café\nNext=1\n";
        for bytes in as_people_save(text) {
            assert_eq!(decode(&bytes), text, "{bytes:?}");
        }
        assert_eq!(decode(b"Caf\xc3\xa9, Caf\xe9"), "Café, Café");
    }

    #[test]
    fn shell_words_stay_one_word() {
        for text in ["plain", "two words", "it's", "$(reboot)", "", "a;b", "*"] {
            assert_eq!(shlex::split(&shell_word(text)).unwrap(), [text]);
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn printable_text_has_no_control_characters(bytes: Vec<u8>) {
            let text = os_text::from_bytes(&bytes);
            prop_assert!(!printable(&text).contains(|c| is_control(c) && c != '\t'));
        }
    }
}
