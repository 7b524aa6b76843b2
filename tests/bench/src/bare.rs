//! wasmtime-wasi as it comes, blocking, with a fresh instance for each run. No limits, journal or history.

use std::path::Path;

use wasmtime::component::{Component, InstancePre, Linker, ResourceTable};
use wasmtime::{Engine, Result, Store};
use wasmtime_wasi::p2::pipe::MemoryOutputPipe;
use wasmtime_wasi::{FsPerms, WasiCtx, WasiCtxView, WasiView};

struct State(WasiCtx, ResourceTable);

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.0, table: &mut self.1 }
    }
}

pub(crate) struct Bare(InstancePre<State>);

impl Bare {
    pub(crate) fn load(module: &Path) -> Result<Self> {
        let engine = Engine::default();
        let (component, mut linker) = (Component::from_file(&engine, module)?, Linker::new(&engine));
        wasmtime_wasi::p2::add_to_linker_sync(&mut linker)?;
        let mut files = linker.instance("nzbox:extension/files@1.0.0")?;
        files.func_new("copy", |_, _, _, _| wasmtime::bail!("only nzbox has this"))?;
        linker.instantiate_pre(&component).map(Self)
    }

    pub(crate) fn run(&self, variables: &[(String, String)], folder: &Path) -> Result<u8> {
        let mut wasi = WasiCtx::builder();
        wasi.allow_blocking_current_thread(true).envs(variables).stdout(MemoryOutputPipe::new(1 << 20));
        wasi.preopened_dir(folder, folder.to_string_lossy(), FsPerms::ReadWrite)?;
        let mut store = Store::new(self.0.engine(), State(wasi.build(), ResourceTable::new()));
        let instance = self.0.instantiate(&mut store)?;
        let main = instance.get_export_index(&mut store, None, "nzbox:extension/main@1.0.0");
        let run = instance.get_export_index(&mut store, main.as_ref(), "run").expect("an SDK extension");
        Ok(instance.get_typed_func::<(), (u8,)>(&mut store, run)?.call(&mut store, ())?.0)
    }
}
