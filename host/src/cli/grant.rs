//! `nzbox grant`, `nzbox revoke` and `nzbox settings`.

use std::path::PathBuf;
use std::process::ExitCode;

use rustix::fs::Access;
use rustix::io::Errno;

use super::grant_flags::{GrantFlags, flags, is_sandboxed, warn_about};
use super::render::{self, BOLD, DIM, say};
use crate::base::paths::absolute;
use crate::base::text::{shell_word, shown};
use crate::dispatch::choose_runtime;
use crate::runtime::confined;
use crate::{Capability, Error, Grants, Host, Result, Runtime, printable};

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
    let outlooks = host.extension(name).and_then(|extension| crate::dispatch::outlooks(&host.0, &[extension]));
    outlooks.into_iter().flatten().flat_map(|outlook| outlook.warnings).for_each(|warning| render::warn(&warning));
}

/// A grant gives no more than the user has, and a mistyped path gives nothing.
fn warn_about_paths(grants: &Grants) {
    for (capability, access, verb) in
        [(Capability::Read, Access::READ_OK, "read"), (Capability::Write, Access::WRITE_OK, "write")]
    {
        for path in grants.paths(capability) {
            let (shown, user) = (shown(&path), rustix::process::geteuid().as_raw());
            match rustix::fs::access(&path, access) {
                Ok(()) => {}
                Err(Errno::NOENT) => render::warn(&format!("{shown} does not exist yet. Check its spelling")),
                Err(error) => {
                    render::warn(&format!("user {user} cannot {verb} {shown}: {error}. No grant changes that"))
                }
            }
        }
    }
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
    match host.extension(name) {
        Ok(extension) if choose_runtime(&host.0.setup(), &extension, &added, false) == Runtime::Confined => {
            // It is granted all the same: an extension that cannot be confined must not go on running natively.
            confined::check_system().unwrap_or_else(|lack| render::warn(&format!("it will not run, because {lack}")));
        }
        Ok(_) => {}
        Err(error) if !host.script_dirs().is_empty() && !name.starts_with("fylr:") => {
            let revoke = format!("nzbox revoke {}{}", shell_word(name), host.0.locating_flags());
            render::warn(&format!("{error}. The grant holds for any that takes the name. To take it back: {revoke}"))
        }
        Err(_) => {}
    }
    let grants = host.edit_grants(name, |grants| _ = grants.add(&added))?;
    warn_about(&added);
    warn_about_paths(&added);
    warn_about_start(host, name);
    if added.sandbox() == Some(false) {
        render::warn("it now runs with all of the daemon's rights, and sees every password");
    }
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
