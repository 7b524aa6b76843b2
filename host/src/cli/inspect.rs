//! `nzbox list` and `nzbox check`.

use std::path::Path;
use std::process::ExitCode;

use serde_json::json;

use super::common::{Json, UNKNOWN_PROGRAM, find_extension};
use super::process::{interrupted, status};
use super::render::{self, BOLD, DIM, ODD, say};
use crate::base::text::shown;
use crate::dispatch::{self, Outlook, outlooks};
use crate::run::Call;
use crate::{Checked, Error, Extension, Grants, Host, Result, Runtime, printable};

fn headline(extension: &Extension, runtime: Runtime) {
    let manifest = extension.manifest();
    let kinds: Vec<_> = manifest.kinds.iter().map(|kind| kind.as_str()).collect();
    let title = format!("{} {}", manifest.name, printable(&manifest.version));
    let safety = if runtime.is_sandboxed() { "sandboxed" } else { "not sandboxed" };
    say!("{BOLD}{}{BOLD:#} ({runtime}, {safety})", title.trim());
    let options: Vec<_> = manifest.options.iter().map(|option| option.name.as_str()).collect();
    let commands: Vec<_> = manifest.commands.iter().map(|command| command.name.as_str()).collect();
    for (label, text) in [
        ("", manifest.about.clone()),
        ("Events: ", kinds.join(", ")),
        ("Options: ", options.join(", ")),
        ("Commands: ", commands.join(", ")),
    ] {
        if !text.is_empty() {
            say!("  {DIM}{label}{DIM:#}{}", printable(&text));
        }
    }
}

pub(super) fn list(host: &Host, output: Json) -> Result<ExitCode> {
    if host.script_dirs().is_empty() {
        return Err(Error::Invalid("say where to look: give --config or --script-dir, or set NZBOX_CONFIG".into()));
    }
    let catalog = host.catalog();
    let listed: Vec<_> = catalog.extensions().iter().zip(outlooks(&host.0, catalog.extensions())?).collect();
    if host.0.setup().config.rests_on_guess("ScriptDir") {
        render::warn(&format!("{}, so its ScriptDir is a guess. Start NZBGet", UNKNOWN_PROGRAM));
    }
    if output.json {
        let extensions: Vec<_> = listed.into_iter().map(|(extension, outlook)| outlook.describe(extension)).collect();
        render::json(&json!({"extensions": extensions, "skipped": catalog.skipped()}));
        return Ok(ExitCode::SUCCESS);
    }
    if listed.is_empty() {
        say!(
            "No extensions in {}",
            host.script_dirs().iter().map(|folder| shown(folder)).collect::<Vec<_>>().join(", ")
        );
    }
    for (extension, outlook) in listed {
        headline(extension, outlook.daemon_runtime.unwrap_or(outlook.runtime));
        outlook.warnings.iter().for_each(|warning| say!("  {ODD}Warning:{ODD:#} {warning}"));
    }
    catalog.skipped().iter().for_each(|it| say!("{ODD}Skipped{ODD:#} {}: {}", shown(&it.path), it.reason));
    Ok(ExitCode::SUCCESS)
}

pub(super) async fn check(host: &Host, spelled: &Path, grants: Grants, output: Json) -> Result<ExitCode> {
    let extension = find_extension(host, spelled)?;
    let (subject, is_as_it_stands) = (extension.clone(), grants.is_empty());
    let call = Call::new(&host.0, move |session| dispatch::check(session, &subject, &grants));
    let mut checked = call.cancel_on(interrupted()).await?;
    let catalog = host.catalog();
    let skipped = catalog.skipped().iter().filter(|skipped| skipped.path == extension.path());
    checked
        .warnings
        .extend(skipped.map(|skipped| format!("it is passed over in its script folder: {}", skipped.reason)));

    if output.json {
        let mut value = json!(checked);
        let Checked { runtime, daemon_runtime, warnings, .. } = checked.clone();
        value["extension"] = Outlook { runtime, daemon_runtime, warnings }.describe(&extension);
        render::json(&value);
    } else {
        headline(&extension, checked.daemon_runtime.filter(|_| is_as_it_stands).unwrap_or(checked.runtime));
        checked.interpreter.iter().for_each(|program| say!("  {DIM}Interpreter: {DIM:#}{}", printable(program)));
        render::findings(extension.name(), &checked);
    }
    Ok(status(checked.problems.is_empty()))
}
