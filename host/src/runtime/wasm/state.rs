//! What one instance holds.

use std::sync::Arc;

use jiff::tz::TimeZone;
use wasmtime::component::ResourceTable;
use wasmtime::{Engine, ResourceLimiter, Store, UpdateDeadline};
use wasmtime_wasi::cli::AsyncStdinStream;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::just_seen::JustSeen;
use super::positions::Library;
use super::repeatable::Clock;
use super::stdio::Capture;
use super::{Sandbox, sockets};
use crate::base::os_text;
use crate::runtime::fs::FileSystem;
use crate::runtime::net::Network;
use crate::runtime::{Guard, Invocation, Limit, Output, Stream, Variables};

// wasmtime's own bounds on these would let one guest take gigabytes of the host's memory.
const MAX_BYTES_IN_A_CALL: usize = 32 << 20;
const MAX_RANDOM_BYTES: u64 = 4 << 20;
const MAX_HEADER_BYTES: usize = 32 << 10;
const MIN_HANDLES: u64 = 4096;

pub(super) struct State {
    wasi: WasiCtx,
    http: WasiHttpCtx,
    pub(super) variables: Arc<Variables>,
    pub(super) table: ResourceTable,
    pub(super) guard: Guard,
    pub(super) files: FileSystem,
    pub(super) just_seen: Option<JustSeen>,
    pub(super) network: Network,
    pub(super) lookups: sockets::Lookups,
    /// `Some` when the run must repeat exactly.
    pub(super) clock: Option<Clock>,
    pub(super) time_zone: Option<TimeZone>,
    pub(super) lost_exit_code: bool,
    /// Whether it is a plain WASI program.
    pub(super) is_command: bool,
    pub(super) library: Library,
    pub(super) output: Output,
    memory_bytes: u64,
}

pub(super) fn store(engine: &Engine, invocation: Invocation, sandbox: Sandbox) -> Store<State> {
    let Invocation { args, variables, working_dir, stdin, output, guard } = invocation;
    let capture = |stream| Capture { stream, output: output.clone(), guard: guard.clone() };
    let mut wasi = WasiCtx::builder();
    wasi.args(&args).initial_cwd(os_text::encode(&working_dir)).max_random_size(MAX_RANDOM_BYTES);
    wasi.stdout(capture(Stream::Stdout)).stderr(capture(Stream::Stderr));
    if let Some(stdin) = stdin {
        wasi.stdin(AsyncStdinStream::new(stdin));
    }
    sockets::configure(&mut wasi, &sandbox.network);
    let clock = sandbox.repeatable.as_ref().map(|repeatable| repeatable.configure(&mut wasi));

    // An open file can have two streams, and each of those something to wait on.
    let max_handles = guard.limits().amount(Limit::OpenFiles).saturating_mul(8).clamp(MIN_HANDLES, 1 << 20) as usize;
    let (mut table, mut http) = (ResourceTable::new(), WasiHttpCtx::new());
    table.set_max_capacity(max_handles);
    http.set_field_size_limit(MAX_HEADER_BYTES);

    let state = State {
        wasi: wasi.build(),
        http,
        variables: Arc::new(variables),
        table,
        guard,
        files: sandbox.files,
        just_seen: None,
        network: sandbox.network,
        lookups: sockets::Lookups::default(),
        clock,
        time_zone: sandbox.repeatable.map(|repeatable| repeatable.time_zone),
        lost_exit_code: false,
        is_command: false,
        library: Library::None,
        output,
        memory_bytes: 0,
    };
    let mut store = Store::new(engine, state);
    store.limiter(|state| state);
    store.set_hostcall_fuel(MAX_BYTES_IN_A_CALL);
    store.set_max_component_handles(max_handles);
    store.set_epoch_deadline(1);
    store.epoch_deadline_callback(|store| Ok(store.data().guard.check().map(|()| UpdateDeadline::Continue(1))?));
    store
}

impl State {
    /// One budget for all memories and tables. A guest that is refused memory rarely says so, so the run ends here.
    fn grow(&mut self, bytes: usize) -> wasmtime::Result<bool> {
        self.memory_bytes = self.memory_bytes.saturating_add(bytes as u64);
        if self.memory_bytes > self.guard.limits().amount(Limit::Memory) {
            return Err(self.guard.pass(Limit::Memory).into());
        }
        Ok(true)
    }
}

impl ResourceLimiter for State {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        if maximum.is_some_and(|own| desired > own) { Ok(false) } else { self.grow(desired - current) }
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        if maximum.is_some_and(|own| desired > own) {
            Ok(false)
        } else {
            self.grow((desired - current).saturating_mul(size_of::<usize>()))
        }
    }

    // The Python runtime is a few dozen modules around one memory. Each memory reserves 4 GiB of address space.
    fn instances(&self) -> usize {
        256
    }

    fn tables(&self) -> usize {
        256
    }

    fn memories(&self) -> usize {
        8
    }
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }
}

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { hooks: &mut self.network, table: &mut self.table, ctx: &mut self.http }
    }
}
