//! Writes the manifest's JSON at compile time.
//!
//! The macros cannot: `#[extension]` does not see the options struct, and `#[derive(Options)]` does not see its enums.

use crate::options::value::Shape;
use crate::options::{Field, Setting};

/// All that an extension declares.
#[expect(missing_docs, reason = "the fields mirror manifest.json")]
pub struct Manifest {
    /// The keys whose value is one string.
    pub texts: &'static [(&'static str, &'static str)],
    pub description: &'static [&'static str],
    pub fields: &'static [Field],
    pub commands: &'static [Button],
    pub permissions: &'static [Permission],
}

/// A command.
#[expect(missing_docs, reason = "the fields mirror manifest.json")]
pub struct Button {
    pub name: &'static str,
    pub action: &'static str,
    pub description: &'static [&'static str],
}

/// Something that the extension asks the operator for.
#[expect(missing_docs, reason = "the fields mirror manifest.json")]
pub struct Permission {
    pub allow: &'static str,
    /// Unused when an option holds the value.
    pub value: &'static str,
    pub reason: &'static str,
}

/// `for` is not allowed in a const fn.
macro_rules! each {
    ($item:pat in $items:expr => $body:expr) => {
        let mut rest = $items;
        while let [$item, tail @ ..] = rest {
            $body;
            rest = tail;
        }
    };
}

impl Manifest {
    /// The `N` to give to [`Self::json`].
    pub const fn json_len(&self) -> usize {
        self.write::<0>().len
    }

    /// The manifest as UTF-8.
    pub const fn json<const N: usize>(&self) -> [u8; N] {
        self.write().bytes
    }

    const fn write<const N: usize>(&self) -> Json<N> {
        let mut json = Json { bytes: [0; N], len: 0, needs_comma: false };
        json.open(b'{');
        each!((key, text) in self.texts => json.key(key).string(text));
        json.key("description").strings(self.description);

        json.key("options").open(b'[');
        write_options(&mut json, self.fields, None);
        json.close(b']').key("sections").open(b'[');
        each!(field in self.fields => write_section(&mut json, field));
        json.close(b']').key("commands").open(b'[');
        each!(button in self.commands => write_command(&mut json, button));
        json.close(b']').key("permissions").open(b'[');
        each!(permission in self.permissions => write_permission(&mut json, permission, "value", permission.value));
        write_option_permissions(&mut json, self.fields);
        json.close(b']').close(b'}');
        json
    }
}

const fn write_options<const N: usize>(json: &mut Json<N>, fields: &[Field], section: Option<&str>) {
    each!(field in fields => match field {
        Field::Setting(setting) => write_option(json, setting, section),
        Field::Section { name, fields, .. } => write_options(json, fields, Some(name)),
    });
}

const fn write_option<const N: usize>(json: &mut Json<N>, setting: &Setting, section: Option<&str>) {
    json.open(b'{').key("name").string(setting.name).key("displayName").string(setting.display_name);
    json.key("description").strings(setting.description).key("value");
    match (setting.shape, setting.default) {
        (Shape::Integer { .. }, Some(default)) if let Ok(number) = i64::from_str_radix(default, 10) => {
            json.number(number)
        }
        (Shape::Integer { .. }, _) => json.number(setting.implied_number()),
        (_, Some(default)) => json.string(default),
        (shape, None) => json.string(shape.implied_text()),
    };
    json.key("select");
    match (setting.shape, setting.range) {
        (Shape::Integer { .. }, Some((min, max))) => json.open(b'[').number(min).number(max).close(b']'),
        (shape, _) => json.strings(shape.choices()),
    };
    if matches!(setting.shape, Shape::Password) {
        json.key("type").string("password");
    }
    if let Some(section) = section {
        json.key("section").string(section);
    }
    json.close(b'}');
}

const fn write_section<const N: usize>(json: &mut Json<N>, field: &Field) {
    if let Field::Section { name, multi_prefix, .. } = field {
        let (prefix, multi) = if let Some(prefix) = multi_prefix { (*prefix, "true") } else { ("", "false") };
        json.open(b'{').key("name").string(name).key("prefix").string(prefix).key("multi").word(multi).close(b'}');
    }
}

const fn write_command<const N: usize>(json: &mut Json<N>, button: &Button) {
    json.open(b'{').key("name").string(button.name).key("displayName").string(button.name);
    json.key("action").string(button.action).key("description").strings(button.description).close(b'}');
}

const fn write_option_permissions<const N: usize>(json: &mut Json<N>, fields: &[Field]) {
    each!(field in fields => match field {
        Field::Setting(setting) => {
            each!(permission in setting.permissions => write_permission(json, permission, "option", setting.name));
        }
        Field::Section { fields, .. } => write_option_permissions(json, fields),
    });
}

const fn write_permission<const N: usize>(json: &mut Json<N>, permission: &Permission, key: &str, target: &str) {
    json.open(b'{').key("allow").string(permission.allow).key(key).string(target);
    json.key("reason").string(permission.reason).close(b'}');
}

/// Counts every byte and keeps the first `N`, so that a pass with `N = 0` measures.
struct Json<const N: usize> {
    bytes: [u8; N],
    len: usize,
    needs_comma: bool,
}

impl<const N: usize> Json<N> {
    const fn push(&mut self, byte: u8) {
        if self.len < N {
            self.bytes[self.len] = byte;
        }
        self.len += 1;
    }

    const fn start_value(&mut self) {
        if self.needs_comma {
            self.push(b',');
        }
        self.needs_comma = true;
    }

    const fn open(&mut self, bracket: u8) -> &mut Self {
        self.start_value();
        self.push(bracket);
        self.needs_comma = false;
        self
    }

    const fn close(&mut self, bracket: u8) -> &mut Self {
        self.push(bracket);
        self.needs_comma = true;
        self
    }

    const fn key(&mut self, key: &str) -> &mut Self {
        self.string(key).push(b':');
        self.needs_comma = false;
        self
    }

    const fn word(&mut self, word: &str) -> &mut Self {
        self.start_value();
        each!(byte in word.as_bytes() => self.push(*byte));
        self
    }

    const fn number(&mut self, number: i64) -> &mut Self {
        self.word(if number < 0 { "-" } else { "" }).digits(number.unsigned_abs());
        self
    }

    const fn digits(&mut self, number: u64) {
        if number >= 10 {
            self.digits(number / 10);
        }
        self.push(b'0' + (number % 10) as u8);
    }

    const fn string(&mut self, text: &str) -> &mut Self {
        self.word("\"");
        each!(byte in text.as_bytes() => self.escaped(*byte));
        self.push(b'"');
        self
    }

    const fn escaped(&mut self, byte: u8) {
        match byte {
            b'"' | b'\\' => {
                self.push(b'\\');
                self.push(byte);
            }
            ..b' ' => {
                each!(byte in b"\\u00".as_slice() => self.push(*byte));
                self.push(b'0' + byte / 16);
                self.push(b"0123456789abcdef"[byte as usize % 16]);
            }
            _ => self.push(byte),
        }
    }

    const fn strings(&mut self, texts: &[&str]) -> &mut Self {
        self.open(b'[');
        each!(text in texts => self.string(text));
        self.close(b']')
    }
}
