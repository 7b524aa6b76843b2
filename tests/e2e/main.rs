//! End-to-end tests: real processes, real `.wasm` built from source, and a real NZBGet.

mod daemon;
mod fylr;
mod install;
mod library;
mod project;
mod python;
mod run;
mod sandbox;
mod serve;
mod support;
mod undo;
