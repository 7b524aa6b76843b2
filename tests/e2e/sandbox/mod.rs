//! The sandbox, as a hostile extension meets it.

mod agreement;
mod crash;
mod files;
mod grants;
mod limits;
mod names;
mod network;
mod output;
mod undo;
