//! Everything that a guest can import. Only what it does import is linked, since a launcher links at each start.

use std::collections::BTreeSet;

use wasmtime::StoreContextMut;
use wasmtime::component::{Component, HasSelf, Linker, ResourceTable};
use wasmtime_wasi::I32Exit;
use wasmtime_wasi::cli::{WasiCli, WasiCliView};
use wasmtime_wasi::clocks::{WasiClocks, WasiClocksView};
use wasmtime_wasi::p2::bindings::{cli, clocks, filesystem, io, random, sync};
use wasmtime_wasi::random::{WasiRandom, WasiRandomView};

use super::state::State;
use super::{python, repeatable, sockets, world};

/// The WASI version under which wasmtime defines its interfaces. Guests built for any 0.2 link to it.
pub(super) const WASI: &str = "0.2.12";

pub(super) fn linker_for(component: &Component) -> wasmtime::Result<Linker<State>> {
    let (engine, described) = (component.engine(), component.component_type());
    let packages: BTreeSet<_> = described.imports(engine).filter_map(|(name, _)| name.split('/').next()).collect();
    let mut linker = Linker::new(engine);
    linker.allow_shadowing(true);
    for package in packages {
        match package {
            "wasi:io" => add_io(&mut linker)?,
            "wasi:cli" => add_cli(&mut linker)?,
            "wasi:clocks" => add_clocks(&mut linker)?,
            "wasi:random" => add_random(&mut linker)?,
            "wasi:filesystem" => add_files(&mut linker)?,
            "wasi:sockets" => sockets::add_to_linker(&mut linker)?,
            "wasi:http" => wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?,
            "nzbox:extension" => world::Extension::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?,
            "nzbox:python" => python::add_to_linker(&mut linker)?,
            // Linking then fails, and names the import.
            _ => {}
        }
    }
    Ok(linker)
}

fn add_io(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    let table: fn(&mut State) -> &mut ResourceTable = |state| &mut state.table;
    io::error::add_to_linker::<_, HasSelf<_>>(linker, table)?;
    io::poll::add_to_linker::<_, HasSelf<_>>(linker, table)?;
    io::streams::add_to_linker::<_, HasSelf<_>>(linker, table)
}

fn add_cli(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    cli::environment::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::exit::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::stdin::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::stdout::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::stderr::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::terminal_input::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::terminal_output::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::terminal_stdin::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::terminal_stdout::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    cli::terminal_stderr::add_to_linker::<_, WasiCli>(linker, State::cli)?;
    // wasmtime's own would copy each of a daemon's 250 variables twice.
    let variables = |store: StoreContextMut<State>, (): ()| Ok((store.data().variables.clone(),));
    linker.instance(&format!("wasi:cli/environment@{WASI}"))?.func_wrap("get-environment", variables)?;
    linker.instance(&format!("wasi:cli/exit@{WASI}"))?.func_wrap("exit", exit_without_code)
}

fn exit_without_code(mut store: StoreContextMut<State>, (status,): (Result<(), ()>,)) -> wasmtime::Result<()> {
    store.data_mut().lost_exit_code = status.is_err();
    Err(I32Exit(status.is_err().into()).into())
}

fn add_clocks(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    clocks::wall_clock::add_to_linker::<_, WasiClocks>(linker, State::clocks)?;
    clocks::monotonic_clock::add_to_linker::<_, WasiClocks>(linker, State::clocks)?;
    repeatable::add_to_linker(linker)
}

fn add_random(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    random::random::add_to_linker::<_, WasiRandom>(linker, State::random)?;
    random::insecure::add_to_linker::<_, WasiRandom>(linker, State::random)?;
    random::insecure_seed::add_to_linker::<_, WasiRandom>(linker, State::random)
}

/// The sandbox's own. wasmtime's file system is never linked.
fn add_files(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    sync::filesystem::types::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    filesystem::preopens::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}
