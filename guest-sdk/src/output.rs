//! The lines that the daemon reads. Nothing else in the SDK writes to stdout.

use std::fmt::{Arguments, Display};
use std::io::Write;
use std::path::Path;

use crate::{Context, Result, ensure};

/// NZBGet reads about 10 KB at a time, and takes the rest of a longer line for a new line.
const MAX_TEXT_BYTES: usize = 8000;

/// Writes one log line, whatever the text holds.
pub fn log(level: &str, text: Arguments) {
    write_line(format!("[{level}] {}", defuse(&text.to_string())));
}

fn defuse(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if safe.len() >= MAX_TEXT_BYTES {
            safe.push('…');
            break;
        }
        // NZBGet 21 obeys a directive even behind a level.
        if character == ']' && safe.ends_with("[NZB") {
            safe.push('\\');
        }
        if is_control(character) { safe.extend(character.escape_default()) } else { safe.push(character) }
    }
    safe
}

fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}')
}

pub(crate) fn directive(name: &str, value: impl Display) -> Result {
    let text = format!("{name}={value}");
    // The value stays out of the messages, because it may be a password.
    ensure!(!text.contains(is_control), "Cannot set {name}: it holds a line break or another control character");
    ensure!(text.len() <= MAX_TEXT_BYTES, "Cannot set {name}: it is longer than {MAX_TEXT_BYTES} bytes");
    write_line(format!("[NZB] {text}"));
    Ok(())
}

/// For a directive whose value cannot be at fault, such as a number.
pub(crate) fn plain_directive(name: &'static str, value: impl Display) {
    write_line(format!("[NZB] {name}={value}"));
}

pub(crate) fn parameter(name: &str, value: impl Display) -> Result {
    ensure!(
        !name.is_empty() && !name.contains('='),
        "Cannot set the parameter \"{name}\": it needs a name without \"=\""
    );
    directive(&format!("NZBPR_{name}"), value)
}

/// A path as the daemon will read it back, or an error if it would read a different one.
pub(crate) fn path_text(path: &Path) -> Result<&str> {
    let problem = |what| format!("Cannot pass \"{}\" to the daemon: it {what}", path.display());
    let text = path.to_str().with_context(|| problem("is not UTF-8"))?;
    ensure!(path.has_root(), problem("is not an absolute path"));
    ensure!(!text.ends_with(' '), problem("ends with a space"));
    Ok(text)
}

fn write_line(mut line: String) {
    #[cfg(not(target_family = "wasm"))]
    if crate::testing::capture(&line) {
        return;
    }
    line.push('\n');
    // If the daemon has stopped listening, there is nobody left to tell.
    let _ = std::io::stdout().write_all(line.as_bytes());
}
