//! Tells whether two names lead to one file. Its number alone does not: a pool may give one number to two files, or
//! make one up for each name. Nor do its size and times, while it is being written.

use std::path::Path;

use super::tree::{Source, Stat, Tree, is_listed_number, parent};

/// A name, and what was found there a moment ago.
pub(super) type Seen<'a> = (&'a Path, &'a Stat);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Identity {
    OneFile,
    TwoFiles,
    /// Each caller takes this for the answer that can do no harm.
    Unsure,
}

/// How two names' sizes and times compare.
enum Agreement {
    Twins,
    /// Both are being changed just now.
    BothBusy,
    None,
}

pub(super) fn compare(tree: &mut dyn Tree, one: Seen, other: Seen) -> Identity {
    let has_one_number = one.1.id == other.1.id;
    let may_be_links = !one.1.is_folder() && one.1.links.min(other.1.links) > 1;
    if lasting(one.1) != lasting(other.1) || !(has_one_number || may_be_links) {
        return Identity::TwoFiles;
    }
    if has_one_number && one.0 == other.0 {
        return Identity::OneFile;
    }
    let is_on_one_branch = match [one.0, other.0].map(|path| tree.source(path)) {
        [Source::Disk, Source::Disk] if has_one_number && one.1.born.is_some() => return Identity::OneFile,
        [Source::Branch(first), Source::Branch(second)] if first != second => return Identity::TwoFiles,
        sources => matches!(sources, [Source::Branch(_), Source::Branch(_)]),
    };
    let agreement = agreement(tree, one, other);
    let mut numbers_agree =
        || has_one_number || listed_number(tree, one.0).is_some_and(|it| Some(it) == listed_number(tree, other.0));
    match agreement {
        Agreement::Twins if numbers_agree() => Identity::OneFile,
        Agreement::BothBusy if is_on_one_branch && numbers_agree() => Identity::OneFile,
        // The kernel may be holding back what was written through one name.
        Agreement::None if !(is_on_one_branch && has_one_number) => Identity::TwoFiles,
        _ => Identity::Unsure,
    }
}

/// When unsure, goes by whether the two agree in all but their numbers.
pub(super) fn are_twins(tree: &mut dyn Tree, one: Seen, other: Seen) -> bool {
    match compare(tree, one, other) {
        Identity::Unsure => one.1.is_twin_of(other.1),
        known => known == Identity::OneFile,
    }
}

/// The least that holds of any two names of one file, whatever their numbers and whoever is writing it.
pub(super) fn may_be_one_file(tree: &mut dyn Tree, one: &Path, other: &Path) -> bool {
    let [Ok(before), Ok(between), Ok(after)] = [one, other, one].map(|path| tree.stat(path)) else { return false };
    lasting(&before) == lasting(&between)
        && (before.changed..=after.changed).contains(&between.changed)
        && tree.source(one) == tree.source(other)
}

fn lasting(file: &Stat) -> impl PartialEq + use<> {
    (file.kind, file.id.device, file.born)
}

/// No two looks at a file in mid-write agree. But a look at its other name falls between the ones before and after.
fn agreement(tree: &mut dyn Tree, one: Seen, other: Seen) -> Agreement {
    if one.1.is_twin_of(other.1) {
        return Agreement::Twins;
    }
    let mut look =
        |(path, was): Seen| tree.stat(path).ok().filter(|now| now.id == was.id && lasting(now) == lasting(was));
    let (Some(before), Some(between), Some(after)) = (look(one), look(other), look(one)) else {
        return Agreement::None;
    };
    // Where times are coarse, a link that comes and goes shows only in the count.
    let is_busy = !(after.is_twin_of(&before) && before.is_twin_of(one.1) && between.is_twin_of(other.1));
    match between.is_twin_of(&before) {
        true => Agreement::Twins,
        false if is_busy && (before.changed..=after.changed).contains(&between.changed) => Agreement::BothBusy,
        false => Agreement::None,
    }
}

/// Some pools make up a number for each name in a stat, and give the true one only in a listing.
fn listed_number(tree: &mut dyn Tree, path: &Path) -> Option<u64> {
    let (.., number) = tree.list(parent(path)).ok()?.map_while(Result::ok).find(|(name, ..)| path.ends_with(name))?;
    Some(number).filter(|number| is_listed_number(*number))
}
