//! Runs WebAssembly on wasmtime, in a fresh instance for each run.

mod cache;
mod compile;
mod file_streams;
mod imports;
mod just_seen;
mod pool;
mod positions;
mod preview1;
mod python;
mod repeatable;
mod sockets;
mod state;
mod stdio;
mod wasi_files;
mod world;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

pub(crate) use cache::Code;
pub(crate) use compile::Compiler;
#[cfg(feature = "cli")]
pub(crate) use compile::{COMPILE_COMMAND, compile_as_child};
use pool::Pool;
use positions::Library;
pub(crate) use repeatable::Repeatable;
use state::State;
use tokio_util::sync::CancellationToken;
use wasmtime::component::{Component, ComponentExportIndex, InstancePre};
use wasmtime::{Engine, Store, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::fs::FileSystem;
use super::net::Network;
use super::{Abort, Exit, Guard, Invocation, Limit};
use crate::base::text::shown;
use crate::base::threads::locked;

/// More than any daemon has. It bounds a host that runs ever new files.
const MAX_LOADED: usize = 256;

/// The engine, and the guests that it has loaded.
pub(crate) struct Wasm {
    pub(crate) cache_folders: Vec<PathBuf>,
    compiler: Compiler,
    /// Made on first use, so that a host with only native extensions never pays for it.
    engine: OnceLock<Result<Engine, String>>,
    pool: Arc<OnceLock<Option<Pool>>>,
    loaded: Mutex<HashMap<PathBuf, (cache::Stamp, Arc<Guest>)>>,
}

/// Compiled and linked code, ready to be instantiated.
pub(crate) struct Guest {
    unpooled: Linked,
    /// Made for the second run, so that a launcher never pays for it. `None` if the guest does not fit the pool.
    pooled: OnceLock<Option<Linked>>,
    has_run: AtomicBool,
    pool: Arc<OnceLock<Option<Pool>>>,
    code: Code,
}

struct Linked {
    linked: InstancePre<State>,
    entry: ComponentExportIndex,
    /// Whether the entry is `wasi:cli/run`, which returns only ok or error.
    is_command: bool,
    library: Library,
}

/// What one run may reach.
pub(crate) struct Sandbox {
    pub(crate) files: FileSystem,
    pub(crate) network: Network,
    pub(crate) repeatable: Option<Repeatable>,
}

pub(crate) struct Ended {
    pub(crate) exit: Exit,
    /// The guest ended with an error through an interface that carries no code.
    pub(crate) lost_exit_code: bool,
}

impl Wasm {
    pub(crate) fn new(cache_folders: Vec<PathBuf>, compiler: Compiler) -> Self {
        Self { cache_folders, compiler, engine: OnceLock::new(), pool: Arc::default(), loaded: Mutex::default() }
    }

    /// The nzbox binary, if this host has been told of one.
    pub(crate) fn nzbox_program(&self) -> Option<&Path> {
        match &self.compiler {
            Compiler::Child(program) => Some(program),
            Compiler::InProcess => None,
        }
    }

    /// Finds a `.wasm` in memory or in the cache on disk, or compiles it. `precompiled` is tried before the cache.
    pub(crate) fn load(
        &self,
        path: &Path,
        precompiled: Option<Code>,
        guard: &Guard,
        cancel: &CancellationToken,
    ) -> Result<Arc<Guest>, Abort> {
        let stamp = cache::Stamp::of(path).map_err(Abort::not_started)?;
        if stamp.size > guard.limits().amount(Limit::ModuleSize) {
            guard.pass(Limit::ModuleSize);
        }
        guard.reason().map_or(Ok(()), Err)?;
        if let Some((_, guest)) = locked(&self.loaded).get(path).filter(|(known, _)| *known == stamp) {
            return Ok(guest.clone());
        }

        let engine =
            self.engine.get_or_init(|| Engine::new(&compile::config_for_running()).map_err(|it| format!("{it:#}")));
        let engine = engine.as_ref().map_err(Abort::not_started)?;
        let (component, code) = match precompiled.and_then(|code| Some((code.open(engine).ok()?, code))) {
            Some(loaded) => loaded,
            None => {
                let cache =
                    cache::Cache { folder: cache::choose(&self.cache_folders)?, engine, compiler: &self.compiler };
                cache.load(path, &stamp, guard, cancel)?
            }
        };
        let unpooled =
            Linked::new(&component).map_err(|problem| Abort::not_started(format!("{}: {problem}", shown(path))))?;

        let (pooled, has_run) = Default::default();
        let guest = Guest { unpooled, pooled, has_run, pool: self.pool.clone(), code };
        let (guest, mut loaded) = (Arc::new(guest), locked(&self.loaded));
        if loaded.len() >= MAX_LOADED {
            loaded.clear();
        }
        loaded.insert(path.into(), (stamp, guest.clone()));
        Ok(guest)
    }
}

impl Guest {
    pub(crate) fn run(&self, invocation: Invocation, sandbox: Sandbox) -> Ended {
        let pool =
            self.has_run.swap(true, Ordering::Relaxed).then(|| self.pool.get_or_init(Pool::new).as_ref()).flatten();
        let in_pool = pool.and_then(|pool| {
            let link = || Linked::new(&self.code.open(&pool.engine).ok()?).ok();
            self.pooled.get_or_init(link).as_ref().zip(pool.slots.try_acquire().ok())
        });
        in_pool.as_ref().map_or(&self.unpooled, |(pooled, _slot)| pooled).run(invocation, sandbox)
    }
}

impl Linked {
    fn new(component: &Component) -> Result<Self, String> {
        let entry = |interface| component.get_export_index(Some(&component.get_export_index(None, interface)?), "run");
        let own = entry("nzbox:extension/main@1.0.0");
        let Some(entry) = own.or_else(|| entry("wasi:cli/run@0.2.0")) else {
            return Err(
                "it has no entry point. Build it with nzbox-sdk, or as a WASI program with a main function".into()
            );
        };
        let linked = imports::linker_for(component)
            .and_then(|linker| linker.instantiate_pre(component))
            .map_err(|error| format!("it needs something that this nzbox does not provide: {error:#}"))?;
        Ok(Self { linked, entry, is_command: own.is_none(), library: Library::of(component) })
    }

    fn run(&self, invocation: Invocation, sandbox: Sandbox) -> Ended {
        let guard = invocation.guard.clone();
        let is_running = Arc::new(());
        interrupt_on_stop(&guard, self.linked.engine().clone(), Arc::downgrade(&is_running));

        let mut store = state::store(self.linked.engine(), invocation, sandbox);
        store.data_mut().is_command = self.is_command;
        store.data_mut().library = self.library;
        let returned = tokio::runtime::Handle::current().block_on(async {
            // Dropping the call ends a sleep or a wait for the network. File operations block, and so run to their end.
            tokio::select! {
                biased;
                () = guard.stopped() => Ok(1),
                returned = self.call(&mut store) => returned,
            }
        });
        store.data().files.end_streams();
        let exit = match (guard.reason(), returned) {
            (Some(reason), _) => Err(reason),
            (None, Ok(code)) => Ok(code),
            (None, Err(error)) => {
                error.downcast_ref::<I32Exit>().map(|exit| exit.0).ok_or_else(|| describe_trap(&error))
            }
        };
        Ended { lost_exit_code: store.data().lost_exit_code && exit.is_ok(), exit }
    }

    async fn call(&self, store: &mut Store<State>) -> wasmtime::Result<i32> {
        let instance = self.linked.instantiate_async(&mut *store).await?;
        if !self.is_command {
            let run = instance.get_typed_func::<(), (u8,)>(&mut *store, &self.entry)?;
            return Ok(run.call_async(store, ()).await?.0.into());
        }
        let run = instance.get_typed_func::<(), (Result<(), ()>,)>(&mut *store, &self.entry)?;
        let has_failed = run.call_async(&mut *store, ()).await?.0.is_err();
        store.data_mut().lost_exit_code = has_failed;
        Ok(has_failed.into())
    }
}

/// A new epoch makes every running guest look at its guard. One tick could be missed by a guest that is
/// looking just then, so they go on until the run is over. An idle host has no ticker at all.
fn interrupt_on_stop(guard: &Guard, engine: Engine, is_running: Weak<()>) {
    guard.on_stop(move || {
        engine.increment_epoch();
        let (engine, is_running) = (engine.clone(), is_running.clone());
        let _ = std::thread::Builder::new().spawn(move || {
            while is_running.strong_count() > 0 {
                engine.increment_epoch();
                std::thread::sleep(Duration::from_millis(2));
            }
        });
    });
}

fn describe_trap(error: &wasmtime::Error) -> Abort {
    let cause = match error.downcast_ref::<Trap>() {
        Some(Trap::UnreachableCodeReached) => "it panicked or aborted".into(),
        Some(trap) => trap.to_string(),
        None => error.root_cause().to_string(),
    };
    let frames = error.downcast_ref::<WasmBacktrace>().map_or(&[][..], WasmBacktrace::frames);
    // Names with `_` first are mangled or the runtime's own, and a Rust panic has already said where it was.
    let is_the_guests_own = |name: &&str| !name.starts_with('_') && !name.contains("abort");
    let place = frames.iter().take(4).filter_map(|frame| frame.func_name()).find(is_the_guests_own);
    let message = place.map_or_else(|| cause.clone(), |name| format!("{cause}, in {name}"));
    Abort::Trap { message: crate::base::text::printable(&message[..message.floor_char_boundary(500)]).into() }
}
