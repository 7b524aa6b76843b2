//! wasmtime-wasi as it comes, blocking, with a fresh instance for each run. No limits, journal or history.

use std::path::Path;

use wasmtime::component::{Component, ComponentType, InstancePre, Linker, Lower, ResourceTable};
use wasmtime::{Engine, Result, Store, StoreContextMut};
use wasmtime_wasi::p2::pipe::MemoryOutputPipe;
use wasmtime_wasi::{FsPerms, WasiCtx, WasiCtxView, WasiView};

struct State(WasiCtx, ResourceTable, Packed);

/// The one thing of nzbox's that an SDK extension cannot start without.
#[derive(Default, ComponentType, Lower)]
#[component(record)]
struct Packed {
    text: String,
    ends: Vec<u32>,
}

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
        let mut folders = linker.instance("nzbox:extension/folders@1.1.0")?;
        folders.func_new("entries", |_, _, _, _| wasmtime::bail!("only nzbox has this"))?;
        let all = |mut store: StoreContextMut<State>, (): ()| Ok((std::mem::take(&mut store.data_mut().2),));
        linker.instance("nzbox:extension/variables@1.0.0")?.func_wrap("all", all)?;
        linker.instantiate_pre(&component).map(Self)
    }

    pub(crate) fn run(&self, variables: &[(String, String)], folder: &Path) -> Result<u8> {
        let mut packed = Packed::default();
        for piece in variables.iter().flat_map(|(name, value)| [name, value]) {
            packed.text.push_str(piece);
            packed.ends.push(packed.text.len().try_into()?);
        }
        let mut wasi = WasiCtx::builder();
        wasi.allow_blocking_current_thread(true).stdout(MemoryOutputPipe::new(1 << 20));
        wasi.preopened_dir(folder, folder.to_string_lossy(), FsPerms::ReadWrite)?;
        let mut store = Store::new(self.0.engine(), State(wasi.build(), ResourceTable::new(), packed));
        let instance = self.0.instantiate(&mut store)?;
        let main = instance.get_export_index(&mut store, None, "nzbox:extension/main@1.0.0");
        let run = instance.get_export_index(&mut store, main.as_ref(), "run").expect("an SDK extension");
        Ok(instance.get_typed_func::<(), (u8,)>(&mut store, run)?.call(&mut store, ())?.0)
    }
}
