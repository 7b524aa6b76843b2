//! The sandbox, as a hostile extension meets it.

mod agreement;
mod copying;
mod files;
mod grants;
mod limits;
mod names;
mod network;
mod output;
