//! The parts of a `manifest.yml` that say what runs. Other keys are passed over.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::placeholders::{INPUT_URL, OUTPUT_URL};
use crate::base::text::quoted;

/// The sections that hold programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hook {
    Extension,
    DbPreSave,
    Transition,
    Webhook,
    Export,
    Transport,
}

impl Hook {
    pub(super) const ALL: [Self; 6] =
        [Self::Extension, Self::DbPreSave, Self::Transition, Self::Webhook, Self::Export, Self::Transport];

    pub(super) fn section(self) -> &'static str {
        match self {
            Self::Extension => "extensions",
            Self::DbPreSave => "callbacks.db_pre_save.callbacks",
            Self::Transition => "callbacks.transition_db_pre_save",
            Self::Webhook => "callbacks.webhook_db_pre_save",
            Self::Export => "callbacks.export",
            Self::Transport => "callbacks.export_transport",
        }
    }
}

#[derive(Debug)]
pub(super) struct Manifest {
    pub(super) name: String,
    pub(super) static_folder: Option<String>,
    /// A mistake in one entry costs only that entry.
    pub(super) entries: BTreeMap<(Hook, String), Result<Entry, String>>,
    pub(super) steps: Vec<Step>,
    /// The base config's defaults, by section and parameter.
    pub(super) defaults: Map<String, Value>,
    pub(super) whole: Value,
}

/// An endpoint or a callback.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) commands: Vec<Command>,
    /// For all commands together.
    pub(super) seconds: Option<u64>,
    pub(super) plugin_user: Option<PluginUser>,
}

#[derive(Clone, Debug)]
pub(super) struct Command {
    pub(super) prog: String,
    pub(super) args: Vec<String>,
    pub(super) stdin: Wiring,
    pub(super) stdout: Wiring,
    pub(super) seconds: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wiring {
    None,
    Body,
    Url,
}

#[derive(Clone, Debug)]
pub(super) struct PluginUser {
    /// `SECTION.PARAMETER`.
    pub(super) base_config: Option<String>,
    pub(super) reference: Option<String>,
    pub(super) is_optional: bool,
}

#[derive(Debug)]
pub(super) struct Step {
    pub(super) callback: String,
    /// `None` takes every object.
    pub(super) objecttypes: Option<Vec<String>>,
}

/// A value, with the keys that lead to it for messages.
struct Node<'a> {
    value: &'a Value,
    path: String,
}

impl<'a> Node<'a> {
    fn get(&self, keys: &str) -> Self {
        let value = keys.split('.').fold(self.value, |value, key| &value[key]);
        Self { value, path: if self.path.is_empty() { keys.into() } else { format!("{}.{keys}", self.path) } }
    }

    fn must_be(&self, what: &str) -> String {
        format!("{} must be {what}", self.path)
    }

    fn text(&self) -> Result<Option<String>, String> {
        match self.value {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text.clone())),
            Value::Number(_) | Value::Bool(_) => Ok(Some(self.value.to_string())),
            _ => Err(self.must_be("text; put it in quotes")),
        }
    }

    fn required_text(&self) -> Result<String, String> {
        self.text()?.filter(|text| !text.is_empty()).ok_or_else(|| format!("{} is missing", self.path))
    }

    fn items(&self) -> Result<Vec<Self>, String> {
        let item = |(index, value)| Self { value, path: format!("{}[{index}]", self.path) };
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Array(items) => Ok(items.iter().enumerate().map(item).collect()),
            _ => Err(self.must_be("a list")),
        }
    }

    fn members(&self) -> Result<Vec<(&'a str, Self)>, String> {
        let member = |(key, value): (&'a String, _)| {
            (
                key.as_str(),
                Self {
                    value,
                    path: format!("{}.{}", self.path, crate::printable(&key[..key.floor_char_boundary(100)])),
                },
            )
        };
        match self.value {
            Value::Null => Ok(Vec::new()),
            Value::Object(members) => Ok(members.iter().map(member).collect()),
            _ => Err(self.must_be("a map")),
        }
    }

    /// `timeoutSec: 90` or `timeout: 1m30s`. 0 is the default.
    fn seconds(&self) -> Result<Option<u64>, String> {
        let node =
            Some(self.get("timeoutSec")).filter(|node| !node.value.is_null()).unwrap_or_else(|| self.get("timeout"));
        let Some(text) = node.text()? else { return Ok(None) };
        let as_duration = || Some(text.parse::<jiff::SignedDuration>().ok()?.as_secs_f64());
        let seconds = text.parse::<f64>().ok().or_else(as_duration).filter(|seconds| *seconds >= 0.0);
        let seconds = seconds.ok_or_else(|| node.must_be("a time, such as 60 or \"1m30s\""))?;
        Ok(Some(seconds.ceil() as u64).filter(|seconds| *seconds > 0))
    }

    /// Any other URL would have the host fetch or send on a plugin's behalf.
    fn wiring(&self, own_url: &str) -> Result<Wiring, String> {
        match (self.get("type").text()?.as_deref(), self.get("url").text()?) {
            _ if self.value.is_null() => Ok(Wiring::None),
            (Some("body"), _) => Ok(Wiring::Body),
            (None | Some("url"), Some(url)) if url == own_url => Ok(Wiring::Url),
            _ => Err(self.must_be(&format!("`type: body` or `url: \"{own_url}\"`"))),
        }
    }
}

impl Manifest {
    pub(super) fn parse(whole: Value) -> Result<Self, String> {
        let root = Node { value: &whole, path: String::new() };
        let name = root.get("plugin.name").required_text()?;
        if crate::manifest::check_name(&name).is_err() {
            return Err(format!("plugin.name cannot be {}; use letters, digits, - and _", quoted(&name)));
        }
        let mut entries = BTreeMap::new();
        for hook in Hook::ALL {
            let members = root.get(hook.section()).members()?;
            entries.extend(members.iter().map(|(name, node)| ((hook, name.trim_matches('/').into()), entry(node))));
        }
        Ok(Self {
            name,
            static_folder: root.get("base_url_prefix").text()?,
            entries,
            steps: root.get("callbacks.db_pre_save.steps").items()?.iter().map(step).collect::<Result<_, _>>()?,
            defaults: defaults(&root.get("base_config"))?,
            whole,
        })
    }

    /// What will fail, or be passed over, when it is called.
    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        let is_loose = |step: &&Step| !self.entries.contains_key(&(Hook::DbPreSave, step.callback.clone()));
        let loose_steps = self.steps.iter().filter(is_loose).map(|step| {
            format!("a step is passed over, because {} has no {}", Hook::DbPreSave.section(), quoted(&step.callback))
        });
        self.entries.values().filter_map(|entry| entry.as_ref().err().cloned()).chain(loose_steps)
    }
}

fn entry(node: &Node) -> Result<Entry, String> {
    let (exec, user) = (node.get("exec"), node.get("plugin_user"));
    let commands: Vec<_> = exec.get("commands").items()?.iter().map(command).collect::<Result<_, _>>()?;
    if commands.is_empty() {
        return Err(format!("{}.commands is missing", exec.path));
    }
    let plugin_user = PluginUser {
        base_config: user.get("base_config").text()?,
        reference: user.get("reference").text()?,
        is_optional: user.get("optional").value == true,
    };
    Ok(Entry { commands, seconds: exec.seconds()?, plugin_user: (!user.value.is_null()).then_some(plugin_user) })
}

fn command(node: &Node) -> Result<Command, String> {
    let argument = |arg: &Node| match arg.get("type").text()?.as_deref() {
        None if !arg.value.is_object() => Ok(arg.text()?.unwrap_or_default()),
        None | Some("value") => Ok(arg.get("value").text()?.unwrap_or_default()),
        Some(_) => Err(arg.get("type").must_be("`value`")),
    };
    Ok(Command {
        prog: node.get("prog").required_text()?,
        args: node.get("args").items()?.iter().map(argument).collect::<Result<_, _>>()?,
        stdin: node.get("stdin").wiring(INPUT_URL)?,
        stdout: node.get("stdout").wiring(OUTPUT_URL)?,
        seconds: node.seconds()?,
    })
}

fn step(node: &Node) -> Result<Step, String> {
    let (filter_type, names) = (node.get("filter.type"), node.get("filter.objecttypes"));
    let objecttypes = match filter_type.text()?.as_deref() {
        None if names.value.is_null() => None,
        None | Some("objecttype") => Some(names.items()?.iter().map(Node::required_text).collect::<Result<_, _>>()?),
        Some(_) => return Err(filter_type.must_be("`objecttype`")),
    };
    Ok(Step { callback: node.get("callback").required_text()?, objecttypes })
}

fn defaults(base_config: &Node) -> Result<Map<String, Value>, String> {
    let default = |parameter: &Value| match (&parameter["default"], parameter["type"].as_str().unwrap_or_default()) {
        (Value::Null, "bool") => false.into(),
        (Value::Null, "text" | "text-multiline") => "".into(),
        (Value::Null, "table") => Value::Array(Vec::new()),
        (value, _) => value.clone(),
    };
    let mut sections = Map::new();
    for section in base_config.items()? {
        let parameters = section.get("parameters").members()?;
        let values = parameters.iter().map(|(name, parameter)| (*name, default(parameter.value)));
        sections.insert(section.get("name").required_text()?, values.collect());
    }
    Ok(sections)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn sample() -> Value {
        let command = json!({"prog": "p", "args": [{"type": "value", "value": 7}], "stdin": {"type": "body"}});
        let entry = json!({"plugin_user": {"base_config": "a.b"}, "exec": {"timeout": "1m30s", "commands": [command]}});
        let step = json!({"callback": "c", "filter": {"type": "objecttype", "objecttypes": ["t"]}});
        json!({
            "plugin": {"name": "sample"},
            "extensions": {"e": entry},
            "callbacks": {"db_pre_save": {"steps": [step], "callbacks": {"c": entry}}},
            "base_config": [{"name": "a", "parameters": {"b": {"type": "bool"}}}],
        })
    }

    fn pointers(value: &Value, own: String, all: &mut Vec<String>) {
        value.as_object().into_iter().flatten().for_each(|(key, inner)| pointers(inner, format!("{own}/{key}"), all));
        value.get(0).inspect(|inner| pointers(inner, format!("{own}/0"), all));
        all.push(own);
    }

    fn place() -> impl Strategy<Value = String> {
        let mut all = Vec::new();
        pointers(&sample(), String::new(), &mut all);
        prop::sample::select(all)
    }

    fn any_value() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![Just(Value::Null), any::<i64>().prop_map(Value::from), ".{0,6}".prop_map(Value::from)];
        leaf.prop_recursive(2, 6, 2, |inner| {
            prop_oneof![inner.clone().prop_map(|it| json!([it])), inner.prop_map(|it| json!({"x\n": it}))]
        })
    }

    #[test]
    fn times_and_numbers_are_read() {
        let manifest = Manifest::parse(sample()).unwrap();
        let entry = manifest.entries[&(Hook::Extension, "e".into())].as_ref().unwrap();
        assert_eq!((entry.seconds, &entry.commands[0].args[..]), (Some(90), &["7".to_owned()][..]));
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(1000))]

        #[test]
        fn an_unknown_key_is_never_fatal(place in place(), value in any_value()) {
            let mut whole = sample();
            if let Some(Value::Object(map)) = whole.pointer_mut(&place) {
                map.insert("from_a_later_fylr".into(), value);
            }
            let manifest = Manifest::parse(whole).unwrap();
            prop_assert!(manifest.entries[&(Hook::Extension, "e".into())].is_ok());
        }

        #[test]
        fn a_wrong_value_is_named_by_its_key(place in place(), value in any_value()) {
            let mut whole = sample();
            *whole.pointer_mut(&place).unwrap() = value;
            for problem in Manifest::parse(whole).map_or_else(|it| vec![it], |it| it.problems().collect()) {
                let keys = ["plugin.", "extensions", "callbacks.", "base_config"];
                prop_assert!(keys.iter().any(|key| problem.contains(key)) && !problem.contains('\n'), "{problem}");
            }
        }
    }
}
