//! From the start of the process to its exit code.

use std::panic::{self, PanicHookInfo};

use crate::outcome::FAILURE;
use crate::{Daemon, Result, error};

type Dispatch = fn(&Daemon) -> Result<u8>;

/// A whole extension. [`extension`](crate::extension) defines one, as the constant `EXTENSION`.
#[derive(Clone, Copy, Debug)]
pub struct Extension {
    #[cfg(not(target_family = "wasm"))]
    manifest: &'static [u8],
    dispatch: Dispatch,
}

impl Extension {
    /// The manifest that the WebAssembly build embeds, as JSON. Native builds only.
    #[cfg(not(target_family = "wasm"))]
    pub fn manifest(&self) -> &'static str {
        str::from_utf8(self.manifest).expect("the manifest is joined from strings")
    }

    pub(crate) fn handle(&self, daemon: &Daemon) -> u8 {
        (self.dispatch)(daemon).unwrap_or_else(|error| {
            error!("{error:#}");
            FAILURE
        })
    }
}

/// Builds the `EXTENSION` constant.
pub const fn extension(_manifest: &'static [u8], dispatch: Dispatch) -> Extension {
    Extension {
        #[cfg(not(target_family = "wasm"))]
        manifest: _manifest,
        dispatch,
    }
}

/// Handles the event in the environment and returns the exit code.
pub fn run(extension: Extension) -> u8 {
    panic::set_hook(Box::new(log_panic));
    // WebAssembly cannot unwind: there the hook is followed by a trap.
    panic::catch_unwind(|| extension.handle(&Daemon::from_environment())).unwrap_or(FAILURE)
}

fn log_panic(panic: &PanicHookInfo) {
    let message = panic.payload_as_str().unwrap_or("no message");
    match panic.location() {
        Some(location) => error!("The extension panicked at {location}: {message}"),
        None => error!("The extension panicked: {message}"),
    }
}

#[cfg(not(target_family = "wasm"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __entry_points {
    ($extension:ident) => {
        fn main() -> ::std::process::ExitCode {
            $crate::__private::run($extension).into()
        }
    };
}

#[cfg(target_family = "wasm")]
#[doc(hidden)]
#[macro_export]
macro_rules! __entry_points {
    ($extension:ident) => {
        // A binary crate needs a `main`. nzbox calls the export below, which keeps the exit code.
        fn main() -> ::std::process::ExitCode {
            $crate::__private::run($extension).into()
        }

        const _: () = {
            struct Component;

            impl $crate::__private::bindings::exports::nzbox::extension::main::Guest for Component {
                fn run() -> u8 {
                    $crate::__private::run($extension)
                }
            }

            $crate::__private::bindings::export!(Component);
        };
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __embed_manifest {
    ($json:ident) => {
        // On WebAssembly a link section is an inert custom section, so naming one is sound.
        #[cfg(target_family = "wasm")]
        #[unsafe(link_section = "nzbox-manifest")]
        static EMBEDDED: [u8; $json.len()] = $json;
    };
}
