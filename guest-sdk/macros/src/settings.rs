//! The arguments of `#[extension(...)]`.

use proc_macro2::TokenStream;
use syn::{Error, Ident, LitStr, Result, meta::ParseNestedMeta};

use crate::permission;

#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) name: Option<String>,
    pub(crate) display_name: Option<String>,
    pub(crate) queue_events: Vec<Ident>,
    pub(crate) task_time: Option<LitStr>,
    pub(crate) permissions: Vec<TokenStream>,
}

impl Settings {
    pub(crate) fn parse(&mut self, meta: ParseNestedMeta) -> Result<()> {
        match meta.path.require_ident()?.to_string().as_str() {
            "name" => self.name = Some(parse_name(&meta)?),
            "display_name" => self.display_name = Some(meta.value()?.parse::<LitStr>()?.value()),
            "queue_events" => meta.parse_nested_meta(|event| {
                self.queue_events.push(event.path.require_ident()?.clone());
                Ok(())
            })?,
            "task_time" => {
                let times: LitStr = meta.value()?.parse()?;
                if !times.value().split([',', ';']).all(|time| is_task_time(time.trim())) {
                    return Err(Error::new_spanned(
                        times,
                        "expected a list of `HH:MM`, `*:MM` (hourly) and `*` (at start-up)",
                    ));
                }
                self.task_time = Some(times);
            }
            "allow" => self.permissions.push(permission::parse(&meta, false)?),
            _ => return Err(meta.error("expected `name`, `display_name`, `queue_events`, `task_time` or `allow`")),
        }
        Ok(())
    }
}

/// Parses `= "Name"`. Names become config keys and parts of variable names.
pub(crate) fn parse_name(meta: &ParseNestedMeta) -> Result<String> {
    let literal: LitStr = meta.value()?.parse()?;
    let name = literal.value();
    let fits = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !fits {
        return Err(Error::new_spanned(
            literal,
            "start a name with a letter or digit, and go on with those, `-`, `_` or `.`",
        ));
    }
    Ok(name)
}

fn is_task_time(time: &str) -> bool {
    let below = |text: &str, limit| text.parse::<u8>().is_ok_and(|number| number < limit);
    time == "*"
        || time.split_once(':').is_some_and(|(hour, minute)| (hour == "*" || below(hour, 24)) && below(minute, 60))
}

#[cfg(test)]
mod tests {
    use super::is_task_time;

    #[test]
    fn task_times_are_clock_times_or_stars() {
        assert!(["*", "*:00", "8:05", "23:59"].into_iter().all(is_task_time));
        assert!(!["", "24:00", "12:60", "12", "12:*", "daily"].into_iter().any(is_task_time));
    }
}
