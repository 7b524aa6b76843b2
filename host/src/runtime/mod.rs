//! Runs a program with an environment, streams and limits. It knows nothing about downloads.
//!
//! Every call here blocks, and is made on a thread that can reach a tokio runtime but does not drive it.

#[cfg_attr(not(confines), path = "unconfinable.rs")]
pub(crate) mod confined;
mod confinement;
pub(crate) mod fs;
mod guard;
mod limits;
mod lines;
pub(crate) mod native;
pub(crate) mod net;
pub(crate) mod wasm;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

pub(crate) use confinement::{Confinement, DEVICES, Detour};
pub use guard::Abort;
pub(crate) use guard::Guard;
pub use limits::Limit;
pub(crate) use limits::Limits;
pub(crate) use lines::Lines;
use tokio::io::AsyncRead;

use crate::base::threads::locked;
use crate::protocol::Capability;

/// What a program is started with, in any runtime.
pub(crate) struct Invocation {
    /// The program's name, then its arguments.
    pub(crate) args: Vec<String>,
    pub(crate) variables: Variables,
    pub(crate) working_dir: PathBuf,
    pub(crate) stdin: Option<Box<dyn AsyncRead + Send + Sync + Unpin>>,
    pub(crate) output: Output,
    pub(crate) guard: Guard,
}

impl Invocation {
    pub(crate) fn set_variable(&mut self, name: &str, value: &str) {
        self.variables.retain(|(known, _)| &**known != name);
        self.variables.push((name.into(), value.into()));
    }
}

/// Names and values. Most are the same in every run, and are shared.
pub(crate) type Variables = Vec<(Arc<str>, Arc<str>)>;

/// The exit code, or why there is none.
pub(crate) type Exit = Result<i32, Abort>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Stdout,
    Stderr,
}

/// Takes what a run prints, and what it was refused, as it happens.
pub(crate) trait Sink: Send {
    fn write(&mut self, stream: Stream, bytes: &[u8]);
    fn refused(&mut self, refusal: Refusal);
}

/// A [`Sink`] that all parts of a run share.
#[derive(Clone)]
pub(crate) struct Output(pub(crate) Arc<Mutex<dyn Sink>>);

impl Output {
    fn write(&self, stream: Stream, bytes: &[u8]) {
        locked(&self.0).write(stream, bytes);
    }

    pub(crate) fn refuse(&self, refusal: Refusal) {
        locked(&self.0).refused(refusal);
    }
}

/// Something that the sandbox did not let happen.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Refusal {
    pub(crate) what: String,
    /// The grant that would allow it.
    pub(crate) needs: Option<(Capability, String)>,
    pub(crate) why: Option<String>,
}

impl Refusal {
    pub(crate) fn ungranted(what: String, capability: Capability, value: &str) -> Self {
        Self { what, needs: Some((capability, value.into())), why: None }
    }

    pub(crate) fn outright(what: String, why: &str) -> Self {
        Self { what, needs: None, why: Some(why.into()) }
    }
}
