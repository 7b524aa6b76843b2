//! A host for fylr's plugins: their endpoints, their static files and their callbacks.
//!
//! A `prog` that is a `.wasm` runs in the sandbox, a Python one does on request, and others are child processes.
//! There is no database here. The caller supplies the objects, users, `api_url` and tokens that a fylr would.
//!
//! ```no_run
//! use nzbox::fylr::Plugins;
//! use serde_json::json;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let plugins = Plugins::builder().plugin("my-plugin").info(json!({"api_url": "http://127.0.0.1:8080"})).build()?;
//!
//! let objects = vec![json!({"_objecttype": "photo", "photo": {"title": " Harbour "}})];
//! let saved = plugins.db_pre_save(objects, json!({"api_user_access_token": "…"})).await?;
//! println!("{}", saved[0]["photo"]["title"]);
//! # Ok(())
//! # }
//! ```
//!
//! Calls need a tokio runtime with time and I/O on. Dropping a call's future stops its program.

mod archive;
mod as_written;
#[cfg(feature = "cli")]
pub(crate) mod call;
mod commands;
mod discover;
mod endpoints;
mod error;
mod exec;
mod export;
mod extension;
mod info;
mod manifest;
mod output;
mod placeholders;
mod plugin;
mod plugins;
mod program;
mod response;
mod save;
#[cfg(feature = "cli")]
mod will_not_run;
mod yaml;

pub use error::{ApiError, Error};
pub use export::{Exported, State, Transported};
pub use plugin::Plugin;
pub use plugins::{Plugins, PluginsBuilder};
pub use response::Body;
#[cfg(feature = "cli")]
pub(crate) use {
    discover::manifest_in, extension::TokenIsFylrs, extension::query_pairs, info::merge, yaml::read as read_data,
};
