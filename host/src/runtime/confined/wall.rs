//! Landlock, as a second wall where the kernel has it. nzbox opens and connects for a process, so the process itself
//! needs no right but to start programs.

use std::os::fd::OwnedFd;
use std::path::PathBuf;

use landlock::{
    ABI, Access, AccessFs, AccessNet, PathBeneath, PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError,
    Scope,
};

/// `None` if the kernel has no Landlock.
pub(super) fn build(readable: &[PathBuf]) -> Result<Option<OwnedFd>, RulesetError> {
    let all =
        Ruleset::default().handle_access(AccessFs::from_all(ABI::V6))?.handle_access(AccessNet::from_all(ABI::V6))?;
    let mut ruleset = all.scope(Scope::from_all(ABI::V6))?.create()?;
    for place in readable.iter().filter_map(|path| PathFd::new(path).ok()) {
        ruleset = ruleset.add_rule(PathBeneath::new(place, AccessFs::Execute | AccessFs::ReadFile))?;
    }
    Ok(ruleset.into())
}
