//! The home, and how files are kept there.

pub(crate) mod app;
pub(crate) mod home;
pub(crate) mod pages;
pub(crate) mod python;
pub(crate) mod scratch;
#[cfg(feature = "cli")]
pub(crate) mod sign_in;
