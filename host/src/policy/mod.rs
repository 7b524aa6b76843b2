//! What a sandboxed run may see, reach and say.

mod advice;
#[cfg(feature = "cli")]
mod cautions;
mod denial;
mod directives;
mod grants;
mod reach;
mod requests;
mod secrets;
mod store;
mod system;
mod variables;

pub(crate) use advice::Advisor;
#[cfg(feature = "cli")]
pub(crate) use advice::is_system_folder;
#[cfg(feature = "cli")]
pub(crate) use cautions::{cautions, exposure, unusable_paths};
pub use denial::Denial;
pub(crate) use directives::vet;
pub use grants::Grants;
#[cfg(feature = "cli")]
pub(crate) use reach::daemon;
#[cfg(feature = "fylr")]
pub(crate) use reach::runtime_limits;
pub(crate) use reach::{
    Belongings, Places, control_port, event_mounts, granted_home, limits, mounts, network, objection_to,
};
pub use requests::Request;
pub(crate) use requests::{Foreseen, requests};
pub(crate) use secrets::Secrets;
pub use store::Settings;
pub(crate) use store::{GrantStore, Namesake};
pub(crate) use system::process_variables;
pub(crate) use variables::{Withheld, guest_variables};

#[cfg(test)]
mod tests;
