//! What every other module builds on: errors, text, odd names, paths, progress and threads.

pub(crate) mod account;
pub(crate) mod error;
pub(crate) mod os_text;
pub(crate) mod paths;
pub(crate) mod progress;
pub(crate) mod text;
pub(crate) mod threads;
pub(crate) mod words;
