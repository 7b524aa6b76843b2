//! The command that starts a native extension.

use std::path::{Path, PathBuf};

use crate::base::os_text::encode;
use crate::base::paths::{has_ending, this_program};
use crate::base::text::{self, shown};
use crate::config::Config;
use crate::policy::Grants;
use crate::runtime::native::{find_program, is_executable};

/// Endings, and the programs to look for, in order.
const INTERPRETERS: &[(&str, &[&str])] = &[("py", &["python3", "python"]), ("sh", &["bash", "sh"]), ("js", &["node"])];
/// The most that fits in one argument.
const MAX_INLINE_SCRIPT: u64 = 120 << 10;

/// The daemon takes the first. If that is nzbox, nzbox takes the next.
fn shell_overrides(config: &Config, script: &Path) -> impl Iterator<Item = String> {
    config.list("ShellOverride").into_iter().filter_map(|entry| {
        let (ending, program) = entry.split_once('=')?;
        has_ending(script, ending.trim().trim_start_matches('.')).then(|| program.trim().into())
    })
}

pub(super) fn is_nzbox(program: &str) -> bool {
    let real = |path: PathBuf| path.canonicalize().ok();
    Path::new(program).ends_with("nzbox")
        || real(program.into()).is_some_and(|it| Some(it) == this_program().ok().and_then(real))
}

pub(super) fn is_overridden_by_nzbox(config: &Config, script: &Path) -> bool {
    shell_overrides(config, script).next().is_some_and(|program| is_nzbox(&program))
}

fn has_working_first_line(text: &str) -> bool {
    let line = text.lines().next().and_then(|line| line.strip_prefix("#!")).unwrap_or_default();
    let mut words = line.split_whitespace();
    let Some(first) = words.next().filter(|it| !is_nzbox(it) && is_executable(it.as_ref())) else { return false };
    let named = words.find(|word| !word.starts_with('-') && !word.contains('='));
    !first.ends_with("/env") || named.and_then(|it| find_program(&[it])).is_some_and(|it| !is_nzbox(&it))
}

/// The program and its arguments, or what is missing.
pub(crate) fn command(config: &Config, script: &Path, grants: &Grants) -> Result<Vec<String>, String> {
    let start = text::read_start(script, MAX_INLINE_SCRIPT).map_err(|error| error.to_string())?;
    let text = text::decode(&start);
    // Older daemons go by the first line alone.
    let has_own = config.is_before(25) && has_working_first_line(&text);
    let by_ending = INTERPRETERS.iter().find(|(ending, _)| !has_own && has_ending(script, ending));
    let granted = grants.interpreter().map(|program| encode(&program).into_owned());
    let mut command = match (
        granted.clone().into_iter().chain(shell_overrides(config, script)).find(|it| !is_nzbox(it)),
        by_ending,
    ) {
        (Some(program), _) => {
            let source = if granted.is_some() { "--interpreter" } else { "ShellOverride" };
            vec![find_program(&[&program]).ok_or_else(|| format!("{source} names {program}, which is not there"))?]
        }
        (None, Some((ending, programs))) => vec![find_program(programs).ok_or_else(|| {
            let sandbox = if *ending == "py" { ", or run it in the sandbox, which needs no Python" } else { "" };
            format!(
                "{} is not on PATH; install it, name it with `nzbox grant NAME --interpreter PROGRAM`{sandbox}",
                programs[0]
            )
        })?],
        // Reading the first line here also serves a script that has lost its run bit, or was saved on Windows.
        (None, None) => match text.lines().next().and_then(|line| line.strip_prefix("#!")).map(str::trim) {
            Some(line) => {
                let (program, argument) = line.split_once([' ', '\t']).unwrap_or((line, ""));
                let program = find_program(&[program])
                    .ok_or_else(|| format!("its first line names {}, which is not there", text::quoted(program)))?;
                [program, argument.trim().into()].into_iter().filter(|word| !word.is_empty()).collect()
            }
            None if is_executable(script) => Vec::new(),
            None => {
                return Err(format!(
                    "{} cannot be run; give it a #! line, a known ending or `chmod +x`",
                    shown(script)
                ));
            }
        },
    };
    // A shell chokes on CR and on a byte-order mark. It gets the clean text, and still has the file as $0.
    let is_shell = command
        .last()
        .is_some_and(|program| ["sh", "bash", "dash", "ash"].iter().any(|it| Path::new(program).ends_with(it)));
    let first_line = start.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let is_from_windows = first_line.contains(&b'\r') || first_line.contains(&0) || start.starts_with(b"\xef\xbb\xbf");
    if is_shell && is_from_windows && (start.len() as u64) < MAX_INLINE_SCRIPT {
        command.extend(["-c".into(), text]);
    }
    command.push(encode(script).into());
    Ok(command)
}
