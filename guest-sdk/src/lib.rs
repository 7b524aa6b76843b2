//! Write NZBGet extensions in Rust. One binary crate builds for the nzbox sandbox
//! (`--target wasm32-wasip2`) and natively, where `cargo test` and a debugger work.
//!
//! This is a whole `src/main.rs`:
//!
//! ```
//! use nzbox_sdk::{PostProcess, Result, info};
//!
//! /// Counts the files of each download.
//! #[nzbox_sdk::extension]
//! fn count(download: &PostProcess) -> Result {
//!     let files = std::fs::read_dir(&download.directory)?.count();
//!     info!("{} has {files} files", download.name);
//!     download.set_parameter("Files", files)
//! }
//! ```
//!
//! | To | See |
//! |---|---|
//! | Handle events | [`extension`], [`PostProcess`], [`Scan`], [`Queue`], [`Scheduler`], [`Feed`], [`FeedItem`], [`Command`] |
//! | Declare options | [`Options`](derive@Options), [`Choice`], [`Password`] |
//! | Log | [`error!`], [`warning!`], [`info!`], [`detail!`], [`debug!`] |
//! | Work with files | `std::fs`, and [`files`] for what WASI lacks |
//! | Use the network or the daemon's RPC | `net`, behind the feature of that name |
//! | Test | [`testing`] |

pub mod accounts;
#[cfg(target_family = "wasm")]
mod bindings;
mod daemon;
mod entry;
mod event;
pub mod files;
mod log;
mod manifest;
#[cfg(feature = "net")]
pub mod net;
mod options;
mod outcome;
mod output;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
pub mod time_zone;

pub use anyhow::{Context, Error, anyhow, bail, ensure};
pub use daemon::Daemon;
pub use entry::Extension;
pub use event::command::Command;
pub use event::duplicate::{DupeMode, Duplicate};
pub use event::feed::{Feed, FeedItem};
pub use event::post::{Articles, ParStatus, PostProcess, ScriptStatus, TotalStatus, UnpackStatus};
pub use event::queue::{Downloaded, Queue, QueueEvent};
pub use event::scan::Scan;
pub use event::scheduler::Scheduler;
pub use options::Options;
pub use options::value::Password;
pub use outcome::{Outcome, Verdict};

/// A result that `?` turns any error into.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Makes a function, or an impl block of several, the extension.
///
/// It writes `main`, the component's export, the embedded manifest, and a constant `EXTENSION` for
/// [tests](testing). Use it once, in `src/main.rs`.
///
/// # Handlers
///
/// The type of a handler's event gives its kind. A function takes its [options](derive@Options) as a second
/// argument. In an impl block they are `&self`, and every function is a handler.
///
/// | Event | Returns, bare or in a `Result` |
/// |---|---|
/// | [`&PostProcess`](PostProcess) | `()` or [`Outcome`] |
/// | [`&Scan`](Scan) | `()` or [`Verdict`] |
/// | [`&FeedItem`](FeedItem) | [`Verdict`] |
/// | [`&Queue`](Queue), [`&Scheduler`](Scheduler), [`&Feed`](Feed), [`&Command`](Command) | `()` |
///
/// `()` is success. An error or a panic is logged and is a failure. In the sandbox a panic then traps.
///
/// # The manifest
///
/// The doc comment describes the extension, and its first paragraph is the summary. The version, authors,
/// licence and homepage come from Cargo.toml.
///
/// | Argument | Meaning |
/// |---|---|
/// | `name = "Tidy"` | The default is the package's name in PascalCase |
/// | `display_name = "Tidy up"` | The name in the web interface |
/// | `queue_events(NzbAdded, NzbDeleted)` | The [`QueueEvent`]s to handle. The default is all |
/// | `task_time = "*, *:30, 04:00"` | When to run: at start-up, hourly, daily |
/// | `allow(rpc = "listgroups", reason = "…")` | Asks the operator for `read`, `write`, `net`, `rpc` or `env` |
///
/// ```
/// use nzbox_sdk::{Command, Options, Queue, Scheduler, info};
///
/// #[derive(Options)]
/// struct Greeter {
///     /// What to say.
///     #[option(default = "Hello")]
///     greeting: String,
/// }
///
/// /// Greets downloads, and the morning.
/// #[nzbox_sdk::extension(queue_events(NzbAdded), task_time = "08:00")]
/// impl Greeter {
///     fn added(&self, download: &Queue) {
///         info!("{}, {}", self.greeting, download.name);
///     }
///
///     fn morning(&self, _: &Scheduler) {
///         info!("{}, morning", self.greeting);
///     }
///
///     /// Writes the greeting to the log.
///     #[command(action = "Try it")]
///     fn preview(&self, _: &Command) {
///         info!("{}", self.greeting);
///     }
/// }
/// ```
pub use nzbox_sdk_macros::extension;

/// Declares an extension's options. Names, types, defaults and doc comments become the manifest.
///
/// | Type | The user writes | Without a default |
/// |---|---|---|
/// | `String`, `PathBuf`, [`Password`] | Text | Empty |
/// | An integer | A whole number | 0, or the start of its range |
/// | `bool` | `yes` or `no` | `no` |
/// | An enum that derives [`Choice`] | One of its variants | The first |
/// | `Vec<T>` | A list with commas between | Empty |
/// | `Option<T>` | A `T`, or nothing | Nothing |
///
/// | `#[option(...)]` | Meaning |
/// |---|---|
/// | `default = "${DestDir}/tv"` | A string, integer or bool. `${Name}` is one of the daemon's options |
/// | `range = 1..=100` | The bounds of an integer |
/// | `allow(write, reason = "…")` | Asks the operator for `read`, `write` or `net` on the option's value |
/// | `name = "TV"` | The default is the field's name in PascalCase |
/// | `display_name = "TV shows"` | The label in the web interface |
/// | `section` | The field is another `Options` struct, shown under its own heading |
/// | `multi = "Rule"` | The field is a `Vec` of such structs, set as `Rule1.Name`, `Rule2.Name` and so on |
///
/// Stray spaces and letter case are forgiven. Any other bad value fails the run before the handler starts, with a
/// message that names the option, the value and the fix.
///
/// ```
/// use nzbox_sdk::{Options, Password};
///
/// #[derive(Options)]
/// struct Settings {
///     /// Where films go.
///     #[option(default = "${DestDir}/films", allow(write, reason = "to move films there"))]
///     library: std::path::PathBuf,
///     /// How often to try.
///     #[option(default = 3, range = 1..=10)]
///     attempts: u8,
///     #[option(multi = "Account")]
///     accounts: Vec<Account>,
/// }
///
/// #[derive(Options)]
/// struct Account {
///     user: String,
///     password: Password,
/// }
/// ```
///
/// A default that does not fit its option fails to compile:
///
/// ```compile_fail,E0080
/// #[derive(nzbox_sdk::Options)]
/// struct Settings {
///     #[option(default = 11, range = 1..=10)]
///     attempts: u8,
/// }
///
/// #[nzbox_sdk::extension]
/// fn retry(_: &nzbox_sdk::Scheduler, _: &Settings) {}
/// ```
pub use nzbox_sdk_macros::Options;

/// Makes an enum the type of an [option](derive@Options). The user picks one of its variants.
///
/// ```
/// #[derive(nzbox_sdk::Choice)]
/// enum Quality {
///     Any,
///     #[choice(name = "1080p")]
///     FullHd,
/// }
///
/// #[derive(nzbox_sdk::Options)]
/// struct Settings {
///     #[option(default = "1080p")]
///     quality: Quality,
/// }
/// ```
pub use nzbox_sdk_macros::Choice;

/// What the macros' output needs. Not part of the API.
#[doc(hidden)]
pub mod __private {
    #[cfg(target_family = "wasm")]
    pub use crate::bindings::generated as bindings;
    pub use crate::entry::{extension, run};
    pub use crate::event::{Event, Kind};
    pub use crate::manifest::{Button, Manifest, Permission};
    pub use crate::options::value::{Range, Shape, Value, choose};
    pub use crate::options::{Field, Setting};
    pub use crate::outcome::Answer;
    pub use crate::output::log;
    pub use crate::{__embed_manifest as embed_manifest, __entry_points as entry_points};
}
