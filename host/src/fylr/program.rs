//! Which runtime a plugin's command gets.

use std::path::Path;

use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::quoted;
use crate::catalog::Runtime;
use crate::policy::Grants;
use crate::runtime::native::find_program;

/// Flags of `python` that make no difference in the sandbox.
const IDLE_PYTHON_FLAGS: [&str; 4] = ["-u", "-B", "-s", "-E"];

/// A plugin's own grants, and those for all plugins. To sandbox them all leaves one confined that needs to be.
pub(super) fn combine(mut own: Grants, for_all: &Grants) -> Grants {
    if own.is_confined() && for_all.sandbox() == Some(true) {
        own.add(for_all).set_confined();
    } else {
        own.add(for_all);
    }
    own
}

/// Whatever is meant for the sandbox runs there or not at all.
pub(super) fn runtime_for(program: &str, grants: &Grants) -> Runtime {
    let path = Path::new(program);
    match grants.sandbox() {
        _ if has_ending(path, "wasm") => Runtime::Wasm,
        None | Some(false) => Runtime::Native,
        Some(true) if (is_python(path) || has_ending(path, "py")) && !grants.is_confined() => Runtime::Python,
        Some(true) => Runtime::Confined,
    }
}

/// The command line as that runtime takes it. `folder` is the plugin's.
pub(super) fn fit(mut line: Vec<String>, runtime: Runtime, folder: &Path) -> Result<Vec<String>, String> {
    match runtime {
        Runtime::Native => {}
        Runtime::Confined => {
            line[0] = find_program(&[&line[0]])
                .ok_or_else(|| format!("{} is not on PATH, or has no run bit", quoted(&line[0])))?;
        }
        Runtime::Wasm => line[0] = os_text::encode(&folder.join(os_text::to_path(&line[0]))).into(),
        Runtime::Python => {
            if is_python(line[0].as_ref()) {
                line = line.into_iter().skip(1).skip_while(|word| IDLE_PYTHON_FLAGS.contains(&word.as_str())).collect();
            }
            if !line.first().is_some_and(|script| Path::new(script).is_absolute()) {
                return Err("in the sandbox, Python's first argument must be one of the plugin's scripts".into());
            }
        }
    }
    Ok(line)
}

fn is_python(program: &Path) -> bool {
    let version = program.file_name().and_then(|name| name.to_str()?.strip_prefix("python"));
    version.is_some_and(|version| version.chars().all(|c| c.is_ascii_digit() || c == '.'))
}
