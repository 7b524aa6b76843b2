//! Turns a `.wasm` into native code. A hostile one can make that take any amount of time and memory.

use std::io::Cursor;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustix::process::{Resource, getrlimit};
use wasmparser::Parser;
use wasmtime::{Config, Engine};

use crate::base::os_text;
use crate::base::text::printable;
use crate::base::threads::locked;
use crate::runtime::{Abort, Guard, Invocation, Output, Refusal, Sink, Stream, native};

/// The hidden subcommand by which the nzbox binary compiles for another process.
pub(crate) const COMPILE_COMMAND: &str = "__compile";
/// Over twice what the Python runtime needs.
#[cfg(feature = "cli")]
const MAX_CHILD_MEMORY: u64 = 4 << 30;
const ROOMY_ADDRESS_SPACE: u64 = 256 << 30;

#[derive(Clone, Debug)]
pub(crate) enum Compiler {
    /// On a thread, which is abandoned at the time limit.
    InProcess,
    /// By this nzbox binary as a child process, which is killed at the time limit and bounded in memory.
    Child(PathBuf),
}

/// Setting the compiler up would slow every start.
pub(super) fn config_for_running() -> Config {
    let mut config = config();
    config.enable_compiler(false);
    config
}

fn config() -> Config {
    let mut config = Config::new();
    config.epoch_interruption(true);
    // These serve debuggers. Registering them is a good part of loading a large module.
    config.native_unwind_info(false).generate_address_map(false);
    config.max_wasm_stack(4 << 20).async_stack_size(6 << 20);
    // Each memory otherwise sets 4 GiB of addresses aside, to spare the code its bounds checks.
    if getrlimit(Resource::As).current.is_some_and(|bytes| bytes < ROOMY_ADDRESS_SPACE) {
        config.memory_reservation(0).memory_reservation_for_growth(256 << 20).memory_guard_size(64 << 10);
    }
    config
}

impl Compiler {
    /// Writes the native code for `wasm` to `output`.
    pub(super) fn compile(&self, wasm: Vec<u8>, output: &Path, guard: &Guard) -> Result<(), Abort> {
        match self {
            Self::InProcess => {
                let (done, result) = tokio::sync::oneshot::channel();
                std::thread::spawn(move || done.send(precompile(&wasm, None)));
                let code = tokio::runtime::Handle::current().block_on(async {
                    tokio::select! {
                        () = guard.stopped() => Err(guard.reason().unwrap_or(Abort::Cancelled)),
                        code = result => code.unwrap_or(Err("the compiler crashed".into())).map_err(Abort::not_started),
                    }
                })?;
                write_code(output, &code).map_err(Abort::not_started)
            }
            Self::Child(program) => {
                let complaint = Arc::new(Mutex::new(Complaint(Vec::new())));
                let invocation = Invocation {
                    args: vec![os_text::encode(program).into(), COMPILE_COMMAND.into(), os_text::encode(output).into()],
                    variables: Vec::new(),
                    working_dir: "/".into(),
                    stdin: Some(Box::new(Cursor::new(wasm))),
                    output: Output(complaint.clone()),
                    guard: guard.clone(),
                };
                match native::run(invocation, native::Options { dies_with_host: true, ..Default::default() }) {
                    Ok(0) => Ok(()),
                    Ok(_) => Err(Abort::not_started(printable(String::from_utf8_lossy(&locked(&complaint).0).trim()))),
                    Err(Abort::Signal { .. }) => Err(Abort::not_started("the compiler crashed or ran out of memory")),
                    Err(abort) => Err(abort),
                }
            }
        }
    }
}

struct Complaint(Vec<u8>);

impl Sink for Complaint {
    fn write(&mut self, _: Stream, bytes: &[u8]) {
        self.0.extend(bytes.iter().take(1000usize.saturating_sub(self.0.len())));
    }

    fn refused(&mut self, _: Refusal) {}
}

/// The child's side: compiles standard input to `output`. With a `target` such as `aarch64-unknown-linux`, the code is
/// for any processor of that kind, and not for this one.
#[cfg(feature = "cli")]
pub(crate) fn compile_as_child(output: &Path, target: Option<&str>) -> Result<(), String> {
    use std::io::Read;

    use rustix::process::{Rlimit, setrlimit};

    let Rlimit { current, maximum } = getrlimit(Resource::Data);
    let current = Some(current.map_or(MAX_CHILD_MEMORY, |bytes| bytes.min(MAX_CHILD_MEMORY)));
    setrlimit(Resource::Data, Rlimit { current, maximum })
        .map_err(|error| format!("cannot bound the compiler: {error}"))?;
    let mut wasm = Vec::new();
    std::io::stdin().read_to_end(&mut wasm).map_err(|error| error.to_string())?;
    write_code(output, &precompile(&wasm, target)?)
}

fn write_code(output: &Path, code: &[u8]) -> Result<(), String> {
    std::fs::write(output, code).map_err(|error| format!("cannot store its compiled code: {error}"))
}

fn precompile(wasm: &[u8], target: Option<&str>) -> Result<Vec<u8>, String> {
    let mut config = config();
    if let Some(target) = target {
        config.target(target).map_err(|error| format!("{error:#}"))?;
    }
    let engine = Engine::new(&config).map_err(|error| format!("{error:#}"))?;
    let adapted;
    let component = if Parser::is_core_wasm(wasm) {
        adapted =
            super::preview1::adapt(wasm).map_err(|error| format!("it is not a WASI preview 1 program: {error:#}"))?;
        &adapted
    } else {
        wasm
    };
    let marked = super::preview1::marked(component);
    let component = marked.as_deref().unwrap_or(component);
    engine.precompile_component(component).map_err(|error| format!("it is not valid WebAssembly: {error:#}"))
}
