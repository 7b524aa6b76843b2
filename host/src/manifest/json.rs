//! manifest.json, in NZBGet's spelling and in bergamot's.

use std::path::Path;

use serde_json::Value;

use super::{
    CommandSpec, Manifest, OptionSpec, OptionType, Permission, Section, check_name, is_key, queue_events, read_kinds,
};
use crate::base::error::{Error, Result};
use crate::base::text::{quoted, strip_prefix_any_case};

/// NZBGet puts the display name before each log line, within about 1,000 bytes.
const MAX_DISPLAY_NAME_BYTES: usize = 200;

/// Reads a manifest, and the `main` file that it names. `fallback_name` serves if it has no name.
pub(crate) fn parse(text: &str, fallback_name: &str, path: &Path) -> Result<(Manifest, String)> {
    let root: Value = serde_json::from_str(text).map_err(|error| {
        let cause = error.to_string();
        let cause = cause.split(" at line ").next().unwrap_or_default();
        Error::malformed(
            path,
            Some(error.line().max(1)),
            format!("not valid JSON: {cause} (column {})", error.column()),
        )
    })?;
    read_manifest(&root, fallback_name).map_err(|Problem { near, message }| {
        let near = Value::from(near).to_string().to_lowercase();
        Error::malformed(
            path,
            text.lines().position(|line| line.to_lowercase().contains(&near)).map(|n| n + 1),
            message,
        )
    })
}

/// A mistake, with a key or value by which its line is found.
struct Problem {
    near: String,
    message: String,
}

type Read<T> = Result<T, Problem>;

fn problem<T>(near: &str, message: String) -> Read<T> {
    Err(Problem { near: near.into(), message })
}

fn read_manifest(root: &Value, fallback_name: &str) -> Read<(Manifest, String)> {
    if !root.is_object() {
        return problem("", "a manifest is one JSON object, in { }".into());
    }
    let name = text_or(root, "name", fallback_name)?;
    check_name(&name).or_else(|message| problem(&name, message))?;
    let display_name = text_or(root, "displayName", &name)?;
    if display_name.len() > MAX_DISPLAY_NAME_BYTES {
        return problem("displayName", format!("\"displayName\" is over {MAX_DISPLAY_NAME_BYTES} bytes; shorten it"));
    }
    let (kinds, unknown_kinds) = read_kinds(&lines(root, "kind")?.join("/")).or_else(|it| problem("kind", it))?;
    let mut manifest = Manifest {
        name,
        display_name,
        about: text(root, "about")?,
        description: lines(root, "description")?,
        version: text(root, "version")?,
        author: text(root, "author")?,
        homepage: text(root, "homepage")?,
        license: text(root, "license")?,
        requirements: lines(root, "requirements")?,
        min_version: optional(root, "nzbgetMinVersion")?,
        kinds,
        unknown_kinds,
        queue_events: queue_events(&lines(root, "queueEvents")?.join(",")),
        task_time: lines(root, "taskTime")?.join(",").trim().into(),
        sections: each(root, "sections", section)?,
        permissions: each(root, "permissions", permission)?,
        ..Manifest::default()
    };
    manifest.options = each(root, "options", |item| option(item, &manifest))?;
    manifest.commands = each(root, "commands", |item| command(item, &manifest))?;
    if manifest.kinds.is_empty() && manifest.commands.is_empty() {
        return problem("kind", "\"kind\" is missing or empty; add \"kind\": \"POST-PROCESSING\" or another".into());
    }
    let mut named = manifest.permissions.iter().filter_map(|permission| permission.option.as_deref());
    if let Some(unknown) = named.find(|name| manifest.option(name).is_none()) {
        return problem(unknown, format!("a permission names the option {}, which is not declared", quoted(unknown)));
    }
    Ok((manifest, scalar(get(root, "main"), "main")?))
}

fn section(item: &Value) -> Read<Section> {
    let name = text(item, "name")?;
    let is_multi = crate::base::text::is_yes(&text(item, "multi")?);
    let multi_prefix = is_multi.then_some(text_or(item, "prefix", &name)?);
    if multi_prefix.as_deref().is_some_and(|prefix| !is_key(prefix) || prefix.contains('.')) {
        return problem(&name, format!("the section {} needs a short \"prefix\" without . or =", quoted(&name)));
    }
    Ok(Section { name, multi_prefix })
}

/// The key and the section of an option or a command.
fn place(item: &Value, list: &str, manifest: &Manifest) -> Read<(String, Option<String>)> {
    let name = text(item, "name")?;
    if !is_key(&name) {
        let near = if name.is_empty() { list } else { &name };
        return problem(
            near,
            format!("each of the \"{list}\" needs a short \"name\" without =, not {}", quoted(&name)),
        );
    }
    let section = optional(item, "section")?.filter(|section| !section.eq_ignore_ascii_case("options"));
    let section = section.map(|wanted| {
        let declared = manifest.sections.iter().find(|section| section.name.eq_ignore_ascii_case(&wanted));
        declared.map_or(wanted, |section| section.name.clone())
    });
    Ok((name, section))
}

fn option(item: &Value, manifest: &Manifest) -> Read<OptionSpec> {
    let (field, section) = place(item, "options", manifest)?;
    let name = match manifest.multi_prefix(section.as_deref()).map(|prefix| format!("{prefix}1.")) {
        Some(group) if strip_prefix_any_case(&field, &group).is_none() => group + &field,
        _ => field.clone(),
    };
    let default = match get(item, "value") {
        Value::Null => text(item, "default")?,
        _ => text(item, "value")?,
    };
    Ok(OptionSpec {
        display_name: text_or(item, "displayName", &field)?,
        description: lines(item, "description")?,
        value_type: value_type(item, &name)?,
        name,
        default,
        section,
    })
}

fn value_type(item: &Value, name: &str) -> Read<OptionType> {
    let declared = text(item, "type")?.to_lowercase();
    Ok(match (declared.as_str(), get(item, "select").as_array().map_or(&[][..], Vec::as_slice)) {
        ("password", _) => OptionType::Password,
        ("bool" | "boolean" | "yes-no", _) => OptionType::YesNo,
        (_, [Value::Number(min), Value::Number(max)]) => OptionType::Number { min: min.as_f64(), max: max.as_f64() },
        (_, []) if declared == "number" || get(item, "value").is_number() => {
            OptionType::Number { min: get(item, "min").as_f64(), max: get(item, "max").as_f64() }
        }
        (_, []) if get(item, "value").is_boolean() => OptionType::YesNo,
        // A single entry is a hint at the unit, not a choice.
        _ => OptionType::from_choices(name, lines(item, "select")?),
    })
}

fn command(item: &Value, manifest: &Manifest) -> Read<CommandSpec> {
    let (name, section) = place(item, "commands", manifest)?;
    Ok(CommandSpec {
        display_name: text_or(item, "displayName", &name)?,
        action: text_or(item, "action", &name)?,
        description: lines(item, "description")?,
        name,
        section,
    })
}

fn permission(item: &Value) -> Read<Permission> {
    let word = text(item, "allow")?;
    let allow = word.parse().or_else(|error| problem("permissions", format!("\"allow\": {error}")))?;
    let (value, option, reason) = (optional(item, "value")?, optional(item, "option")?, text(item, "reason")?);
    if value.is_some() == option.is_some() || reason.is_empty() {
        return problem(
            "permissions",
            "a permission needs a \"reason\", and either a \"value\" or an \"option\"".into(),
        );
    }
    Ok(Permission { allow, value, option, reason })
}

/// A member, by its key in any letter case and with or without `_`.
fn get<'a>(object: &'a Value, key: &str) -> &'a Value {
    let is_wanted = |name: &str| name.trim().replace('_', "").eq_ignore_ascii_case(key);
    let loosely = || object.as_object()?.iter().find(|(name, _)| is_wanted(name)).map(|(_, value)| value);
    object.get(key).or_else(loosely).unwrap_or(&Value::Null)
}

fn scalar(value: &Value, key: &str) -> Read<String> {
    Ok(match value {
        Value::Null => String::new(),
        Value::String(text) if !text.contains('\0') => text.clone(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        // Scripts call int() on these, so 0.0 must be passed as 0.
        Value::Number(number) => {
            number.as_f64().filter(|_| number.is_f64()).map_or(number.to_string(), |n| n.to_string())
        }
        _ => return problem(key, format!("\"{key}\" must be text in quotes")),
    })
}

fn text(object: &Value, key: &str) -> Read<String> {
    scalar(get(object, key), key).map(|text| text.trim().into())
}

fn optional(object: &Value, key: &str) -> Read<Option<String>> {
    text(object, key).map(|text| Some(text).filter(|text| !text.is_empty()))
}

fn text_or(object: &Value, key: &str, fallback: &str) -> Read<String> {
    Ok(optional(object, key)?.unwrap_or_else(|| fallback.into()))
}

/// A list of texts, or one text with line breaks.
fn lines(object: &Value, key: &str) -> Read<Vec<String>> {
    match get(object, key) {
        Value::Array(items) => items.iter().map(|item| scalar(item, key)).collect(),
        single => Ok(scalar(single, key)?.lines().map(String::from).collect()),
    }
}

fn each<T>(object: &Value, key: &str, read: impl Fn(&Value) -> Read<T>) -> Read<Vec<T>> {
    match get(object, key) {
        Value::Null => Ok(Vec::new()),
        Value::Array(items) if items.iter().all(Value::is_object) => items.iter().map(read).collect(),
        _ => problem(key, format!("\"{key}\" must be a list of objects: [{{…}}, {{…}}]")),
    }
}
