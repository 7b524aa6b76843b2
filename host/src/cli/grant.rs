//! `nzbox grant`, `nzbox revoke` and `nzbox settings`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::grant_flags::{GrantFlags, flags, is_sandboxed, warn_about};
use super::render::{self, BOLD, DIM, say};
use crate::base::paths::absolute;
use crate::base::text::{shell_word, shown};
use crate::{Error, Grants, Host, Result, dispatch, printable};

#[derive(clap::Args)]
pub(super) struct GrantCommand {
    /// The extension's name
    name: String,
    #[command(flatten)]
    flags: GrantFlags,
}

#[derive(clap::Args)]
pub(super) struct SettingsFlags {
    /// How long undo data is kept. 0 turns undo off
    #[arg(long, value_name = "DAYS")]
    undo_days: Option<u64>,
    /// How much undo data is kept
    #[arg(long, value_name = "MIB")]
    undo_size: Option<u64>,
    /// Trust the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    ca_file: Vec<PathBuf>,
    /// Stop trusting those that were added
    #[arg(long)]
    clear_ca_files: bool,
}

fn show(host: &Host, name: &str, grants: &Grants) -> ExitCode {
    let has = if grants.is_empty() { "no grants" } else { "these grants" };
    say!("{BOLD}{}{BOLD:#} has {has} {DIM}(in the home {}){DIM:#}", printable(name), shown(host.home()));
    flags(grants).iter().for_each(|flag| say!("  {flag}"));
    ExitCode::SUCCESS
}

/// A grant may make no difference to how the daemon starts the extension.
fn warn_about_start(host: &Host, name: &str) {
    let outlooks = host.extension(name).and_then(|extension| dispatch::outlooks(&host.0, &[extension]));
    outlooks.into_iter().flatten().flat_map(|outlook| outlook.warnings).for_each(|warning| render::warn(&warning));
}

pub(super) fn grant(host: &Host, args: &GrantCommand) -> Result<ExitCode> {
    let name = args.name.trim();
    // One that is still to come may be installed, and then must not run natively unasked.
    let is_sandboxed = || host.extension(name).map_or(true, |extension| is_sandboxed(host, &extension));
    let added = args.flags.to_added_grants(is_sandboxed)?;
    if added.is_empty() {
        warn_about_start(host, name);
        return Ok(show(host, name, &host.grants(name)?));
    }
    let grants = host.edit_grants(name, |grants| _ = grants.add(&added))?;
    warn_about(host, &added);
    dispatch::doubts_about_grant(&host.0, name, &added).iter().for_each(|doubt| render::warn(doubt));
    warn_about_start(host, name);
    Ok(show(host, name, &grants))
}

pub(super) fn revoke(host: &Host, args: &GrantCommand) -> Result<ExitCode> {
    let (name, named) = (args.name.trim(), args.flags.to_grants()?);
    let held = host.grants(name)?;
    // A slip of the keys must not leave the operator thinking that access is gone.
    if let Some((capability, value)) = named.allowed().find(|wanted| !held.allowed().any(|has| has == *wanted)) {
        let has = if held.is_empty() { "nothing".into() } else { flags(&held).join(" ") };
        return Err(Error::NotFound(format!(
            "{} has no --allow-{capability} {}; it has {has}",
            printable(name),
            shell_word(value)
        )));
    }
    // Revoking everything narrows access, so it does not take a script out of the sandbox.
    let revoke =
        |grants: &mut Grants| if named.is_empty() { _ = grants.take_access() } else { _ = grants.remove(&named) };
    let grants = host.edit_grants(name, revoke)?;
    Ok(show(host, name, &grants))
}

pub(super) fn settings(host: &Host, flags: SettingsFlags) -> Result<ExitCode> {
    let before = host.settings()?;
    let mut settings = before.clone();
    settings.undo_days = flags.undo_days.unwrap_or(settings.undo_days);
    settings.undo_mib = flags.undo_size.unwrap_or(settings.undo_mib);
    settings.ca_files.retain(|_| !flags.clear_ca_files);
    for file in &flags.ca_file {
        settings.ca_files.extend(Some(absolute(file)?).filter(|file| !settings.ca_files.contains(file)));
    }
    // Setting a bound again prunes again.
    if settings != before || flags.undo_days.or(flags.undo_size).is_some() {
        host.set_settings(&settings)?;
    }
    say!("Settings in {}", shown(host.home()));
    say!("  --undo-days {}{}", settings.undo_days, if settings.undo_days == 0 { "  (undo is off)" } else { "" });
    say!("  --undo-size {}", settings.undo_mib);
    settings.ca_files.iter().for_each(|file| say!("  --ca-file {}", shown(file)));
    Ok(ExitCode::SUCCESS)
}
