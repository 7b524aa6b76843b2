//! Builds the runtime for sandboxed Python.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use include_dir::{Dir, include_dir};

use crate::base::error::IoContext;
use crate::base::text::{printable, shown};
use crate::run::{self, Call, Session};
use crate::runtime::{Guard, Limit, Limits};
use crate::store::home::{Home, write_atomically};
use crate::store::python;
use crate::store::scratch::Scratch;
use crate::{Error, Host, Result, Runtime};

static PACKAGE: Dir = include_dir!("$CARGO_MANIFEST_DIR/python/nzbox_runtime");
const REQUIREMENTS: &str = include_str!("../../python/requirements.txt");
const OTHER_SOURCES: [(&str, &str); 5] = [
    ("packages.txt", include_str!("../../python/packages.txt")),
    ("nzbox_python.py", include_str!("../../python/nzbox_python.py")),
    ("requirements.txt", REQUIREMENTS),
    ("wit/runtime.wit", include_str!("../../python/runtime.wit")),
    ("wit/deps/extension.wit", include_str!("../../wit/extension.wit")),
];
const SHOWN_LINES: usize = 15;

/// Builds the runtime unless it is up to date, compiles it, and gives its file. `step` is told what comes next.
pub(crate) async fn set_up(host: &Host, interpreter: &Path, force: bool, step: impl Fn(&str)) -> Result<PathBuf> {
    let home = &host.0.home;
    let _lock = home.lock("python")?;
    let found = python::find_runtime(home).ok();
    let is_current = found.as_deref().is_some_and(python::is_current);
    if let Some(old) = found.filter(|_| !is_current) {
        step(&format!("{} is not from this nzbox. Building a new one", shown(&old)));
    }
    if force || !is_current {
        build(home, interpreter, &step).await?;
    }
    let runtime = python::find_runtime(home).map_err(Error::NotFound)?;
    step("Compiling it for this machine, if that is still to do. This takes minutes on a small one");
    Call::new(&host.0, move |session| compile(session, &runtime).map(|()| runtime)).await
}

/// Compiles the runtime into the cache, so that no download has to wait for that.
fn compile(session: &Session, runtime: &Path) -> Result<()> {
    // This code is nzbox's own, and a slow machine must be able to finish.
    let guard = Guard::new(Limits([(Limit::CompileTime, 0)].into()));
    let loaded = run::load(session, Runtime::Python, runtime, &guard);
    loaded.map(drop).map_err(|abort| std::io::Error::other(abort.to_string())).cannot("compile", runtime)
}

fn sources() -> Vec<(PathBuf, &'static [u8])> {
    let files = PACKAGE.files().chain(PACKAGE.dirs().flat_map(Dir::files));
    let modules = files.filter(|file| file.path().extension().is_some_and(|ending| ending == "py"));
    let modules = modules.map(|file| (Path::new("nzbox_runtime").join(file.path()), file.contents()));
    let mut sources: Vec<_> = modules.chain(OTHER_SOURCES.map(|(path, text)| (path.into(), text.as_bytes()))).collect();
    sources.sort();
    sources
}

async fn build(home: &Home, interpreter: &Path, step: impl Fn(&str)) -> Result<()> {
    let work = Scratch::new(home)?;
    let (source, tools, built) = (work.path().join("source"), work.path().join("tools"), work.path().join("out.wasm"));
    for (path, contents) in sources() {
        let file = source.join(path);
        file.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&file, contents))
            .cannot("write", &file)?;
    }
    let tool = |name: &str, args: &[&str]| {
        let mut command = tokio::process::Command::new(tools.join("bin").join(name));
        // With no VIRTUAL_ENV, componentize-py looks through the user's own packages.
        command.args(args).current_dir(&source).env("VIRTUAL_ENV", &tools).env("RUST_BACKTRACE", "0");
        command
    };

    step("Making a temporary Python environment");
    let fix = format!(
        "The build needs Python 3.9 or later with its venv module (python3-venv on Debian). Without one, put {} from \
         a release archive or another machine beside the nzbox program",
        python::RUNTIME_FILE
    );
    run(tokio::process::Command::new(interpreter).args(["-I", "-m", "venv"]).arg(&tools), &fix).await?;

    step(&format!("Installing {} with pip", REQUIREMENTS.trim()));
    let install = ["-I", "-m", "pip", "install", "--quiet", "--only-binary", ":all:"];
    let fix = format!("pip must reach a package index that has it for this machine. {fix}");
    run(tool("python", &install).args(["-r", "requirements.txt"]), &fix).await?;

    step("Fetching the packages that it bundles");
    // They are for the runtime's Python, not for this one.
    let bundle = "--no-deps --no-compile --platform any --implementation py --abi none --python-version 3.14";
    let into = ["-r", "packages.txt", "--target", "packages"];
    run(tool("python", &install).args(bundle.split(' ')).args(into), &fix).await?;

    step("Building the runtime");
    let componentize = ["--wit-path", "wit", "--world", "runtime", "componentize", "nzbox_python", "--output"];
    run(tool("componentize-py", &componentize).arg(&built), "Check that there is free memory and disk space").await?;

    let component = fs::read(&built).and_then(|it| super::slim::slim(&it).map_err(std::io::Error::other));
    let component = component.cannot("read", &built)?;
    write_atomically(&home.join(python::RUNTIME_FILE), &[component, python::label_section()].concat())
}

/// A tool's output is shown only if it fails, followed by `fix`.
async fn run(command: &mut tokio::process::Command, fix: &str) -> Result<()> {
    let program = PathBuf::from(command.as_std().get_program());
    let problem = match command.stdin(Stdio::null()).kill_on_drop(true).output().await {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => {
            let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            let lines: Vec<_> = text.lines().map(|line| format!("\n  {}", printable(line))).collect();
            format!("{}{}", output.status, lines[lines.len().saturating_sub(SHOWN_LINES)..].concat())
        }
        Err(error) => error.to_string(),
    };
    Err(std::io::Error::other(format!("{problem}\n{fix}."))).cannot("run", &program)
}
