//! Tells whether two names lead to one file. Its number alone does not: a pool may give one number to two files, or
//! make one up for each name.

use std::path::Path;

use super::tree::{Stat, Tree, is_listed_number, parent};

/// A name, and what was found there a moment ago.
pub(super) type Seen<'a> = (&'a Path, &'a Stat);

/// True only if that is certain, also while the file is being written.
pub(super) fn is_one_file(tree: &mut dyn Tree, (path, file): Seen, (other_path, other): Seen) -> bool {
    let has_one_number = file.id == other.id;
    if file.is_folder() || (has_one_number && file.is_twin_of(other)) {
        return has_one_number;
    }
    (has_one_number || file.links > 1)
        && lasting(file) == lasting(other)
        && change_together(tree, (path, file), (other_path, other))
        && (has_one_number || listed_number(tree, path).is_some_and(|it| Some(it) == listed_number(tree, other_path)))
}

/// The same, but two names that agree in all else count as one file whatever their numbers.
pub(super) fn are_twins(tree: &mut dyn Tree, one: Seen, other: Seen) -> bool {
    one.1.is_twin_of(other.1) || is_one_file(tree, one, other)
}

/// What a write leaves as it is.
fn lasting(file: &Stat) -> impl PartialEq + use<> {
    (file.kind, file.id.device, file.links, file.born)
}

/// No two looks at a file in mid-write agree. But a look at its other name falls between the ones before and after.
fn change_together(tree: &mut dyn Tree, one: Seen, other: Seen) -> bool {
    let mut look =
        |(path, was): Seen| tree.stat(path).ok().filter(|now| now.id == was.id && lasting(now) == lasting(was));
    let (Some(before), Some(between), Some(after)) = (look(one), look(other), look(one)) else { return false };
    between.is_twin_of(&before)
        || (!after.is_twin_of(&before) && (before.changed..=after.changed).contains(&between.changed))
}

/// Some pools make up a number for each name in a stat, and give the true one only in a listing.
fn listed_number(tree: &mut dyn Tree, path: &Path) -> Option<u64> {
    let (.., number) = tree.list(parent(path)).ok()?.map_while(Result::ok).find(|(name, ..)| path.ends_with(name))?;
    Some(number).filter(|number| is_listed_number(*number))
}
