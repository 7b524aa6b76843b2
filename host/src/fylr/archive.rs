//! Unpacks a plugin's `.zip` into a private temporary folder, since programs need real files.

use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use zip::ZipArchive;

use crate::base::error::{Error, IoContext, Result};
use crate::base::text::{self, printable, quoted};

const MAX_ENTRIES: usize = 50_000;
const MAX_MIB: u64 = 512;

/// Nothing is written until every entry's name, type and size has been looked at.
pub(super) fn unpack(zip: &Path) -> Result<TempDir> {
    let refuse = |problem: String| Error::malformed(zip, None, problem);
    let mut archive = ZipArchive::new(BufReader::new(text::open_regular(zip)?))
        .map_err(|error| refuse(format!("this is not a zip file that can be read: {error}")))?;
    let places = survey(&mut archive).map_err(refuse)?;

    let mut builder = tempfile::Builder::new();
    builder.prefix("nzbox-fylr-").permissions(Permissions::from_mode(0o700));
    let folder = builder.tempdir().cannot("write to", &std::env::temp_dir())?;
    for (index, place) in places.iter().enumerate() {
        extract(&mut archive, index, &folder.path().join(place)).map_err(|error| {
            refuse(format!("cannot unpack {}: {}", text::shown(place), printable(&error.to_string())))
        })?;
    }
    Ok(folder)
}

/// Where each entry goes.
fn survey(archive: &mut ZipArchive<BufReader<File>>) -> Result<Vec<PathBuf>, String> {
    if archive.len() > MAX_ENTRIES {
        return Err(format!("it has over {MAX_ENTRIES} entries; unpack it yourself if you trust it"));
    }
    let (mut places, mut bytes) = (Vec::new(), 0u64);
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index).map_err(|error| error.to_string())?;
        let name = entry.name().map_err(|error| error.to_string())?;
        bytes = bytes.saturating_add(entry.size());
        if bytes > MAX_MIB << 20 {
            return Err(format!("it expands to over {MAX_MIB} MiB; unpack it yourself if you trust it"));
        }
        if entry.is_symlink() {
            return Err(format!("{} is a link; pack the file itself", quoted(&name)));
        }
        places.push(place(&name).ok_or_else(|| format!("{} leads out of the plugin; pack it again", quoted(&name)))?);
    }
    Ok(places)
}

/// Windows tools write `\`.
fn place(name: &str) -> Option<PathBuf> {
    let parts = || name.split(['/', '\\']).filter(|part| !matches!(*part, "" | "."));
    (!name.starts_with(['/', '\\']) && parts().all(|part| part != "..")).then(|| parts().collect())
}

fn extract(archive: &mut ZipArchive<BufReader<File>>, index: usize, target: &Path) -> io::Result<()> {
    let mut entry = archive.by_index(index)?;
    if entry.is_dir() {
        return fs::create_dir_all(target);
    }
    target.parent().map_or(Ok(()), fs::create_dir_all)?;
    // A zip from Windows has no modes, and its programs must still start.
    let mode = if entry.unix_mode().is_some_and(|mode| mode & 0o111 == 0) { 0o600 } else { 0o700 };
    let (mut file, declared) = (File::options().write(true).create_new(true).mode(mode).open(target)?, entry.size());
    match io::copy(&mut (&mut entry).take(declared + 1), &mut file)? > declared {
        true => Err(io::Error::other("it is larger than the zip says")),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(1000))]

        #[test]
        fn a_place_only_leads_down(name in r"[a./\\]{0,8}") {
            let place = place(&name).unwrap_or_default();
            prop_assert!(place.components().all(|part| matches!(part, std::path::Component::Normal(_))));
        }
    }
}
