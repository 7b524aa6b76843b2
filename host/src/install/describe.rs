//! Writes a manifest out again, in the forms that NZBGet reads.
//!
//! NZBGet's web page shows this text as HTML, in a session that can rewrite the config. So none may hold markup.

use serde_json::{Value, json};

use crate::base::text::{self, quoted};
use crate::manifest::{Manifest, OptionSpec, OptionType};
use crate::protocol::Kind;

/// NZBGet 21 reads a header in pieces of 1,023 bytes, and takes each piece for a line.
const MAX_HEADER_LINE: usize = 900;

/// Refuses what cannot be made harmless without changing its meaning.
pub(super) fn check(manifest: &Manifest) -> Result<(), String> {
    let is_word = |word: &str, more: &str| word.chars().all(|c| c.is_alphanumeric() || more.contains(c));
    let keys = manifest.options.iter().map(|it| &it.name).chain(manifest.commands.iter().map(|it| &it.name));
    let mut keys = keys.chain(manifest.sections.iter().filter_map(|section| section.multi_prefix.as_ref()));
    if let Some(name) =
        keys.find(|key| !is_word(key, "._-")).or(Some(&manifest.name).filter(|name| !is_word(name, " ._-+")))
    {
        return Err(format!("NZBGet cannot use the name {}; keep to letters, digits and . _ -", quoted(name)));
    }
    if manifest.name.starts_with('_') {
        return Err("NZBGet passes over names that start with _".into());
    }
    let schedule = format!("{},{}", manifest.task_time, manifest.queue_events.join(","));
    if !is_word(&schedule, " *:,;_-") || schedule.len() > MAX_HEADER_LINE {
        return Err(format!("{} is not a list of task times and queue events", quoted(&schedule)));
    }
    manifest.check_asks_no_secret()?;
    manifest.options.iter().try_for_each(check_option)
}

fn check_option(option: &OptionSpec) -> Result<(), String> {
    let choices = option.choices();
    for value in choices.iter().chain([&option.default]) {
        if value.contains(text::is_control) || value.len() + option.name.len() > MAX_HEADER_LINE {
            return Err(format!(
                "a value of the option {} must be one line of under {MAX_HEADER_LINE} bytes",
                option.name
            ));
        }
    }
    match choices.iter().find(|choice| harmless(choice) != **choice) {
        Some(choice) => {
            Err(format!("the choice {} of the option {} must not hold < > \" or '", quoted(choice), option.name))
        }
        None => Ok(()),
    }
}

fn harmless(text: &str) -> String {
    let replace = |c| match c {
        '<' => '‹',
        '>' => '›',
        '"' => '”',
        '\'' => '’',
        c if text::is_control(c) => ' ',
        c => c,
    };
    // An entity such as &#39; turns back into a quote inside an attribute.
    text.replace("&#", "& #").replace("&quot", "& quot").replace("&apos", "& apos").chars().map(replace).collect()
}

/// NZBGet lists nothing without a kind, and a scheduler extension with no time never runs by itself.
fn kinds(manifest: &Manifest, for_daemon: bool) -> String {
    let kinds = manifest.kinds.iter().filter(|kind| !for_daemon || **kind != Kind::Command);
    let words: Vec<_> = kinds
        .map(|kind| if *kind == Kind::Post { "POST-PROCESSING".into() } else { kind.as_str().to_uppercase() })
        .collect();
    if words.is_empty() && for_daemon { "SCHEDULER".into() } else { words.join("/") }
}

/// For nzbox itself to read back.
pub(super) fn faithful_json(manifest: &Manifest, main: &str) -> String {
    let mut json = to_json(manifest, main, &str::to_owned);
    json["kind"] = kinds(manifest, false).into();
    json["permissions"] = json!(manifest.permissions);
    format!("{json:#}\n")
}

/// NZBGet drops, without a word, a manifest or an option that lacks any of these keys.
pub(super) fn daemon_json(manifest: &Manifest, main: &str) -> String {
    let mut json = to_json(manifest, main, &harmless);
    json["requirements"] = json!(["nzbox, which runs it in a sandbox"]);
    // The page's Update button would put the catalogue's own, unsandboxed copy here. It is offered only if this sorts
    // before the catalogue's version, and letters come after digits.
    json["version"] = harmless(format!("via nzbox {}", manifest.version).trim_end()).into();
    // The page masks a field by its caption alone.
    for (option, item) in manifest.options.iter().zip(json["options"].as_array_mut().into_iter().flatten()) {
        if option.value_type == OptionType::Password && !option.display_name.to_lowercase().contains("password") {
            item["displayName"] = harmless(&format!("{} (password)", option.display_name)).into();
        }
    }
    // The page makes a link of it.
    if !["https://", "http://"].iter().any(|scheme| manifest.homepage.starts_with(scheme))
        || manifest.homepage.contains(' ')
    {
        json["homepage"] = "".into();
    }
    format!("{json:#}\n")
}

/// A `_locales/LANGUAGE/messages.json`, with its texts alone.
pub(super) fn translations(text: &str) -> Option<String> {
    let clean = |(key, value): (&String, &Value)| {
        // A password's caption must stay one that the page masks.
        let is_known =
            ["about", "about_caption", "description", "requirements"].contains(&&**key) || key.ends_with("_desc");
        let line = |line: &Value| line.as_str().map(harmless);
        let text = |text: &Value| match text {
            Value::Array(lines) => Some(json!(lines.iter().filter_map(line).collect::<Vec<_>>())),
            text => line(text).map(Value::from),
        };
        let value = match value.get("message") {
            Some(message) => json!({"message": text(message)?}),
            None => text(value)?,
        };
        is_known.then(|| (harmless(key), value))
    };
    let messages: Value = text.parse::<Value>().ok()?.as_object()?.iter().filter_map(clean).collect();
    Some(format!("{messages:#}\n"))
}

fn to_json(manifest: &Manifest, main: &str, clean: &dyn Fn(&str) -> String) -> Value {
    let lines = |lines: &[String]| lines.iter().map(|line| clean(line)).collect::<Vec<_>>();
    let in_section = |mut item: Value, section: &Option<String>| {
        if let Some(section) = section {
            item["section"] = clean(section).into();
        }
        item
    };
    let options = manifest.options.iter().map(|option| {
        let group = manifest.multi_prefix(option.section.as_deref()).map(|prefix| format!("{prefix}1."));
        let mut item = json!({
            "name": group.and_then(|group| option.name.strip_prefix(&group)).unwrap_or(&option.name),
            "displayName": clean(&option.display_name),
            "value": option.default,
            "description": lines(&option.description),
            "select": [],
        });
        match &option.value_type {
            OptionType::Text => {}
            OptionType::Password => item["type"] = "password".into(),
            OptionType::YesNo => item["select"] = json!(["yes", "no"]),
            OptionType::Choice { choices } => item["select"] = json!(choices),
            OptionType::Number { min, max } => {
                let number = |number: f64| number.to_string().parse().unwrap_or(Value::Null);
                item["type"] = "number".into();
                item["select"] = json!(min.zip(*max).map_or(Vec::new(), |(min, max)| vec![number(min), number(max)]));
                item["value"] = option.default.parse().ok().filter(Value::is_number).unwrap_or(item["value"].take());
            }
        }
        in_section(item, &option.section)
    });
    let commands = manifest.commands.iter().map(|it| {
        let item = json!({"name": it.name, "displayName": clean(&it.display_name), "action": clean(&it.action), "description": lines(&it.description)});
        in_section(item, &it.section)
    });
    let sections = manifest.sections.iter().map(|it| {
        json!({"name": clean(&it.name), "prefix": it.multi_prefix.as_deref().unwrap_or_default(), "multi": it.multi_prefix.is_some()})
    });
    let mut json = json!({
        "main": main,
        "name": manifest.name,
        "displayName": clean(&manifest.display_name),
        "kind": kinds(manifest, true),
        "version": clean(&manifest.version),
        "author": clean(&manifest.author),
        "homepage": clean(&manifest.homepage),
        "license": clean(&manifest.license),
        "about": clean(&manifest.about),
        "description": lines(&manifest.description),
        "requirements": lines(&manifest.requirements),
        "queueEvents": manifest.queue_events.join(", "),
        "taskTime": manifest.task_time,
        "options": options.collect::<Value>(),
        "commands": commands.collect::<Value>(),
        "sections": sections.collect::<Value>(),
    });
    if let Some(version) = &manifest.min_version {
        json["nzbgetMinVersion"] = clean(version).into();
    }
    json
}

/// For NZBGet before version 23. Every line is a comment.
pub(super) fn header(manifest: &Manifest) -> String {
    let signature = format!("### NZBGET {} SCRIPT ###\n", kinds(manifest, true));
    let mut header = format!("\n{signature}");
    for (label, value) in
        [("QUEUE EVENTS", manifest.queue_events.join(", ")), ("TASK TIME", manifest.task_time.clone())]
    {
        header.extend((!value.is_empty()).then(|| format!("### {label}: {value}\n")));
    }
    let about = if manifest.about.is_empty() { &manifest.display_name } else { &manifest.about };
    header += &format!("\n{}#\n{}", comment([about]), comment(&manifest.description));

    let mut sections: Vec<Option<&str>> = vec![None];
    for section in manifest.options.iter().map(|it| &it.section).chain(manifest.commands.iter().map(|it| &it.section)) {
        sections.extend(Some(section.as_deref()).filter(|section| !sections.contains(section)));
    }
    for section in sections {
        let options = manifest.options.iter().filter(|option| option.section.as_deref() == section);
        let mut items: String =
            options.map(|it| format!("{}#{}={}\n\n", comment(&describe(it)), it.name, it.default)).collect();
        for command in manifest.commands.iter().filter(|command| command.section.as_deref() == section) {
            items += &format!("{}#{}@{}\n\n", comment(&command.description), command.name, shortened(&command.action));
        }
        if !items.is_empty() {
            // A section must not pass for the signature, or for the line that sets the task time.
            let title = shortened(section.unwrap_or("Options"))
                .to_uppercase()
                .replace(['#', ':'], " ")
                .replace("NZBGET", "NZBGet");
            header += &format!("\n### {title} ###\n\n{items}");
        }
    }
    header + "\n" + &signature
}

fn shortened(text: &str) -> String {
    let mut text = harmless(text);
    text.truncate(text.floor_char_boundary(200));
    text
}

/// An option's description, with its choices where the old web page looks for them.
fn describe(option: &OptionSpec) -> Vec<String> {
    let mut lines = option.description.clone();
    lines.extend(lines.is_empty().then(|| option.display_name.clone()));
    let values = match &option.value_type {
        OptionType::YesNo => "yes, no".into(),
        OptionType::Choice { choices } => choices.join(", "),
        OptionType::Number { min: Some(min), max: Some(max) } => format!("{min}-{max}"),
        _ => return lines,
    };
    let start = lines[0].trim_end_matches('.').trim_end_matches(&format!(" ({values})"));
    lines[0] = format!("{start} ({values}).");
    lines
}

fn comment<'a>(lines: impl IntoIterator<Item = &'a String>) -> String {
    let mut comment = String::new();
    for line in lines.into_iter().map(|line| harmless(line)) {
        let mut rest = line.as_str();
        loop {
            let piece;
            (piece, rest) = rest.split_at(rest.floor_char_boundary(MAX_HEADER_LINE));
            comment.extend([format!("# {piece}").trim_end(), "\n"]);
            if rest.is_empty() {
                break;
            }
        }
    }
    comment
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::{header, json};

    fn manifest(extra: Value) -> Manifest {
        let mut value = json!({
            "name": "Tidy", "kind": "POST-PROCESSING/QUEUE", "about": "Tidies.", "queueEvents": "NZB_ADDED",
            "sections": [{"name": "SHELVES", "prefix": "Shelf", "multi": true}],
            "options": [
                {"name": "Depth", "value": 3, "select": [1, 9], "description": ["How deep."]},
                {"name": "Mode", "value": "a", "select": ["a", "b"]},
                {"name": "Key", "type": "password"},
                {"name": "Dir", "value": "${DestDir}/x", "section": "SHELVES"},
            ],
            "commands": [{"name": "Test", "action": "Try"}],
            "permissions": [{"allow": "write", "option": "Shelf1.Dir", "reason": "To file."}],
        });
        value.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
        json::parse(&value.to_string(), "", "m".as_ref()).unwrap().0
    }

    #[test]
    fn both_forms_read_back() {
        let original = manifest(json!({}));
        assert_eq!(json::parse(&faithful_json(&original, "x"), "", "m".as_ref()).unwrap().0, original);
        let old = header::parse(&super::header(&original), "Tidy", "m".as_ref()).unwrap().unwrap();
        let options =
            |it: &Manifest| it.options.iter().map(|it| (it.name.clone(), it.default.clone())).collect::<Vec<_>>();
        assert_eq!(
            (options(&old), &old.kinds, &old.queue_events),
            (options(&original), &original.kinds, &original.queue_events)
        );
        assert_eq!(old.options[0].value_type, original.options[0].value_type);
        assert_eq!((&old.sections, old.commands.len()), (&original.sections, 1));
    }

    #[test]
    fn the_daemons_manifest_has_every_key_that_it_demands() {
        let written: Value = daemon_json(&manifest(json!({})), "x").parse().unwrap();
        for key in "main name displayName kind version author homepage license about queueEvents taskTime".split(' ') {
            assert!(written[key].is_string(), "{key}");
        }
        assert!(["description", "requirements", "options", "commands"].iter().all(|key| written[key].is_array()));
        for option in written["options"].as_array().unwrap() {
            assert!(["name", "displayName", "value", "description", "select"].iter().all(|key| !option[key].is_null()));
        }
    }

    #[test]
    fn a_strangers_text_stays_text() {
        let sly = format!("<script>\nreboot\n{}", "#".repeat(3000));
        let hostile = manifest(
            json!({"about": sly, "homepage": "javascript:x", "commands": [{"name": "T", "action": sly, "section": sly}]}),
        );
        assert!(
            super::header(&hostile).lines().all(|line| (line.is_empty() || line.starts_with('#')) && line.len() < 1000)
        );
        assert!(
            [super::header(&hostile), daemon_json(&hostile, "x")]
                .iter()
                .all(|text| !text.contains('<') && !text.contains("javascript"))
        );

        for option in [
            json!({"name": "A", "value": "${ControlPassword}"}),
            json!({"name": "A", "select": ["a", "$${RequiredDir}{ControlPassword}"]}),
            json!({"name": "A", "value": "a\nb"}),
            json!({"name": "<b>"}),
        ] {
            assert!(check(&manifest(json!({"options": [option], "permissions": []}))).is_err());
        }
    }
}
