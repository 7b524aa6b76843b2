//! End-to-end tests: real processes, real `.wasm` built from source, and a real NZBGet.

#[cfg(target_os = "linux")]
mod archive;
mod compat;
#[cfg(confines)]
mod confined;
mod daemon;
mod fylr;
mod install;
mod layers;
mod library;
mod page;
#[cfg(target_os = "linux")]
mod progress;
mod project;
mod python;
mod run;
mod sandbox;
mod serve;
#[cfg(confines)]
mod setup;
mod support;
mod undo;
