//! Changes single options in the bytes of an nzbget.conf. Every other byte stays, and each change has an exact inverse.

use crate::base::os_text;

const UTF_16_MARK: char = '\u{feff}';

type Encode = fn(u16) -> [u8; 2];

#[derive(Clone)]
pub(crate) struct ConfigText {
    /// Each with its line break. The last may have none.
    lines: Vec<String>,
    line_break: &'static str,
    /// What DOS tools put after the last line.
    tail: String,
    utf_16: Option<Encode>,
}

/// Where a line's key and value lie, without the spaces around them.
fn split(line: &str) -> Option<[std::ops::Range<usize>; 2]> {
    let start = line.len() - line.trim_start_matches(|c: char| c.is_whitespace() || c == UTF_16_MARK).len();
    let (key, value) = line[start..].split_once('=').filter(|_| !line[start..].starts_with('#'))?;
    let end = line.len() - (value.len() - value.trim_end().len());
    Some([start..start + key.trim_end().len(), end - value.trim().len()..end])
}

fn has_key(line: &str, key: &str) -> bool {
    split(line).is_some_and(|[own, _]| line[own].eq_ignore_ascii_case(key))
}

impl ConfigText {
    /// `None` for UTF-16 that is damaged.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let wide = |decode: fn([u8; 2]) -> u16| {
            let (units, []) = bytes.as_chunks() else { return None };
            char::decode_utf16(units.iter().copied().map(decode)).collect::<Result<String, _>>().ok()
        };
        let (mut text, utf_16) = match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => {
                (wide(u16::from_le_bytes)?, Some(u16::to_le_bytes as Encode))
            }
            [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => {
                (wide(u16::from_be_bytes)?, Some(u16::to_be_bytes as Encode))
            }
            _ => (os_text::from_bytes(bytes).into_owned(), None),
        };
        let tail = text.split_off(text.trim_end_matches(['\u{1a}', '\0']).len());
        let line_break = ["\r\n", "\n", "\r"].into_iter().find(|it| text.contains(it)).unwrap_or("\n");
        let lines = text.split_inclusive(if line_break == "\r" { '\r' } else { '\n' }).map(String::from).collect();
        Some(Self { lines, line_break, tail, utf_16 })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let text = self.lines.concat() + &self.tail;
        match self.utf_16 {
            Some(encode) => text.encode_utf16().flat_map(encode).collect(),
            None => os_text::to_bytes(&text).into_owned(),
        }
    }

    /// As it is written. Of several lines for one key, the last counts.
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        let line = self.lines.iter().rfind(|line| has_key(line, key))?;
        split(line).map(|[_, value]| &line[value])
    }

    /// nzbox reads such a line, and NZBGet does not.
    pub(crate) fn has_spaces_around(&self, key: &str) -> bool {
        let is_spaced = |line: &String| line.split('=').next().is_some_and(|own| own.contains(char::is_whitespace));
        self.lines.iter().rfind(|line| has_key(line, key)).is_some_and(is_spaced)
    }

    /// In a file with CRLF, a lone CR ends no line.
    fn line_end(&self) -> char {
        if self.line_break == "\r" { '\r' } else { '\n' }
    }

    /// A new key goes to the end.
    pub(crate) fn set(&mut self, key: &str, value: &str) {
        if let Some(line) = self.lines.iter_mut().rfind(|line| has_key(line, key)) {
            return split(line).into_iter().for_each(|[_, old]| line.replace_range(old, value));
        }
        let mut line = format!("{key}={value}");
        let end = self.line_end();
        let open_end = self.lines.last_mut().filter(|last| !last.ends_with(end));
        open_end.unwrap_or(&mut line).push_str(self.line_break);
        self.lines.push(line);
    }

    pub(crate) fn remove(&mut self, key: &str) {
        while let Some(at) = self.lines.iter().rposition(|line| has_key(line, key)) {
            let was_open_end = !self.lines.remove(at).ends_with(self.line_end());
            if let Some(last) = self.lines.last_mut().filter(|last| was_open_end && last.ends_with(self.line_break)) {
                last.truncate(last.len() - self.line_break.len());
            }
        }
    }

    pub(crate) fn rename(&mut self, key: &str, new: &str) {
        for line in self.lines.iter_mut().filter(|line| has_key(line, key)) {
            split(line).into_iter().for_each(|[old, _]| line.replace_range(old, new));
        }
    }

    /// The lines that are not in `other`, trimmed.
    pub(crate) fn lines_beyond(&self, other: &Self) -> Vec<String> {
        let known: std::collections::HashSet<_> = other.lines.iter().map(|line| line.trim()).collect();
        self.lines.iter().map(|line| line.trim()).filter(|line| !known.contains(line)).map(String::from).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Config;
    use crate::base::text::decode;

    fn saved_in_some_way() -> impl Strategy<Value = Vec<u8>> {
        let line = "( ?(Key|kEY|Other|#Key) ?= ?(a|é|b,c|) ?|# é|)";
        let parts = (prop::collection::vec(line, 0..6), "\r\n|\n|\r", any::<[bool; 3]>(), 0..4);
        parts.prop_map(|(lines, line_break, [has_mark, is_ended, is_dos], encoding)| {
            let mut text = ["MainDir=/x".into()].into_iter().chain(lines).collect::<Vec<_>>().join(&line_break);
            text.extend(is_ended.then_some(&*line_break).into_iter().chain(is_dos.then_some("\u{1a}")));
            let marked = if has_mark { format!("\u{feff}{text}") } else { text.clone() };
            match encoding {
                0 => marked.into_bytes(),
                1 => text.chars().map(|c| c as u8).collect(),
                2 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            }
        })
    }

    #[test]
    fn a_file_that_has_lost_half_of_its_last_line_break() {
        let mut text = ConfigText::parse(b"A=1\r\nB=2\r").unwrap();
        text.set("C", "3");
        assert_eq!(text.to_bytes(), b"A=1\r\nB=2\r\r\nC=3");
        text.remove("C");
        assert_eq!(text.to_bytes(), b"A=1\r\nB=2\r");
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(1000))]

        #[test]
        fn a_change_shows_in_that_option_alone_and_can_be_taken_back(bytes in saved_in_some_way()) {
            let before = ConfigText::parse(&bytes).unwrap();
            let mut text = before.clone();
            text.set("Key", "new");
            let [old, new] = [&bytes, &text.to_bytes()].map(|bytes| Config::parse(&decode(bytes)).unwrap());
            prop_assert_eq!((new.get("Key").unwrap(), new.get("Other")), ("new".into(), old.get("Other")));

            let mut text = ConfigText::parse(&text.to_bytes()).unwrap();
            match before.get("Key") {
                Some(value) => text.set("Key", value),
                None => text.remove("Key"),
            }
            prop_assert_eq!(text.to_bytes(), bytes);
        }
    }
}
