//! Old names and other spellings, which NZBGet turns into today's before a script sees them.

use super::defaults::{default_of, field_of};

/// Each value's spellings. The first is the one that scripts see.
type Values = &'static [&'static [&'static str]];

const YES_NO: Values =
    &[&["yes", "true", "1", "on", "enable", "enabled"], &["no", "false", "0", "off", "disable", "disabled"]];
const TARGETS: Values = &[&["screen"], &["log"], &["both"], &["none"]];

#[rustfmt::skip]
const CHOICES: &[(&str, Values)] = &[
    ("OutputMode", &[&["loggable", "logable", "log"], &["colored", "color"], &["ncurses", "curses"]]),
    ("ParCheck", &[&["auto"], &["always"], &["force"], &["manual"]]),
    ("ParScan", &[&["limited"], &["extended"], &["full"], &["dupe"]]),
    ("PostStrategy", &[&["sequential"], &["balanced"], &["aggressive"], &["rocket"]]),
    ("FileNaming", &[&["auto"], &["article"], &["nzb"]]),
    ("HealthCheck", &[&["pause"], &["delete"], &["park"], &["none"]]),
    ("WriteLog", &[&["none"], &["append"], &["reset"], &["rotate"]]),
    ("ErrorTarget", TARGETS), ("WarningTarget", TARGETS), ("InfoTarget", TARGETS), ("DetailTarget", TARGETS),
    ("DebugTarget", TARGETS),
];

#[rustfmt::skip]
const FIELDS: &[(&str, &str, Values)] = &[
    ("Server", "Active", YES_NO), ("Server", "JoinGroup", YES_NO), ("Server", "Optional", YES_NO),
    ("Server", "Encryption", YES_NO), ("Server", "CertVerification", &[&["none"], &["minimal"], &["strict"]]),
    ("Server", "IpVersion", &[&["auto"], &["ipv4"], &["ipv6"]]),
    ("Category", "Unpack", YES_NO), ("Feed", "Backlog", YES_NO), ("Feed", "PauseNzb", YES_NO),
];

/// A value in its one spelling, or the default in place of one that NZBGet refuses. `None` for free text.
pub(super) fn normalised(key: &str, value: &str) -> Option<&'static str> {
    let default = default_of(key);
    let is_field = |group, name: &str| field_of(key, group).is_some_and(|field| field.eq_ignore_ascii_case(name));
    let values = (default.filter(|default| ["yes", "no"].contains(default)).map(|_| YES_NO))
        .or_else(|| CHOICES.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|row| row.1))
        .or_else(|| FIELDS.iter().find(|(group, name, _)| is_field(group, name)).map(|row| row.2))?;
    let spellings = values.iter().find(|spellings| spellings.iter().any(|it| it.eq_ignore_ascii_case(value)));
    spellings.map(|spellings| spellings[0]).or(default)
}

/// Today's key and value for a line of an older config.
pub(super) fn modern(key: &str, value: &str) -> (String, String) {
    let (group, field) = key.split_at(key.rfind('.').filter(|_| !key.contains([':', '/'])).map_or(0, |dot| dot + 1));
    let (is, kibibytes) = (|word: &str| value.eq_ignore_ascii_case(word), |bytes: i64| (bytes / 1024).to_string());
    let (field, value) = match (group.is_empty(), field.to_lowercase().as_str()) {
        (_, "defscript" | "postscript") | (false, "feedscript") => ("Extensions", value),
        (false, _) => (field, value),
        (_, "$maindir") => ("MainDir", value),
        (_, "serverip") => ("ControlIP", value),
        (_, "serverport") => ("ControlPort", value),
        (_, "serverpassword") => ("ControlPassword", value),
        (_, "postpausequeue") => ("ScriptPauseQueue", value),
        (_, "connectiontimeout") => ("ArticleTimeout", value),
        (_, "retries") => ("ArticleRetries", value),
        (_, "retryinterval") => ("ArticleInterval", value),
        (_, "dumpcore") => ("CrashDump", value),
        (_, "logbuffersize") => ("LogBuffer", value),
        (_, "writebuffersize") if is("-1") => ("WriteBuffer", "1024"),
        (_, "writebuffersize") => return ("WriteBuffer".into(), kibibytes(value.parse().unwrap_or(0))),
        (_, "decode") => ("RawArticle", if is("no") { "yes" } else { "no" }),
        (_, "parcheck") if is("yes") => (field, "always"),
        (_, "parcheck") if is("no") => (field, "auto"),
        (_, "parscan") if is("auto") => (field, "extended"),
        _ => (field, value),
    };
    (format!("{group}{field}"), value.into())
}
