//! End-to-end tests: real processes, real `.wasm` built from source, and a real NZBGet.

mod fylr;
mod project;
mod python;
mod run;
mod serve;
mod support;
