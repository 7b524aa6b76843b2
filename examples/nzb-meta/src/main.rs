//! A scan extension that takes a download's category and password from its NZB.

mod head;
#[cfg(test)]
mod tests;

use head::Head;
use nzbox_sdk::{Options, Result, Scan, bail, info, warning};

const PASSWORD: &str = "*Unpack:Password";

#[derive(Options)]
struct Settings {
    /// Turns the NZB's categories into yours, with commas between: `TV=Series, Movies=Films`.
    ///
    /// `TV` also matches `TV > HD`, and the first match wins. If this is empty, the NZB's category is taken as it is.
    /// Otherwise one that is not listed is ignored.
    category_map: Vec<String>,

    /// Replace a category that the download already has.
    replace_category: bool,
}

/// Sets a download's category and password from its NZB.
///
/// A password may also be in the name, as in `Name{{password}}.nzb`. That one wins, and is taken out of the name.
#[nzbox_sdk::extension(display_name = "NZB Meta")]
fn apply(scan: &Scan, settings: &Settings) -> Result {
    let map = parse_map(&settings.category_map)?;
    if !scan.file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("nzb")) {
        return Ok(());
    }
    // The daemon is the judge of a broken NZB.
    let head = Head::read(&scan.file).unwrap_or_else(|error| {
        warning!("Cannot read the NZB's head: {error}");
        Head::default()
    });

    let in_name = split_password(&scan.name);
    if let Some((name, _)) = &in_name {
        scan.set_name(name)?;
    }
    let password = in_name.map(|(_, password)| password).or(head.password.as_deref());
    if let Some(password) = password.filter(|_| scan.parameter(PASSWORD).is_none_or(str::is_empty)) {
        scan.set_parameter(PASSWORD, password)?;
        info!("Set the password");
    }

    let wanted = head.category.filter(|_| settings.replace_category || scan.category.is_empty());
    if let Some(category) = wanted.and_then(|category| own_category(&category, &map)) {
        scan.set_category(&category)?;
        info!("Set the category to {category}");
    }
    Ok(())
}

fn parse_map(entries: &[String]) -> Result<Vec<(&str, &str)>> {
    let mut map = Vec::new();
    for entry in entries {
        let Some((theirs, ours)) = entry.split_once('=') else {
            bail!("Option CategoryMap holds \"{entry}\": write it as Theirs=Yours");
        };
        map.push((theirs.trim(), ours.trim()));
    }
    Ok(map)
}

/// The name without its `{{password}}`, and the password.
fn split_password(name: &str) -> Option<(String, &str)> {
    let (before, rest) = name.split_once("{{")?;
    let (password, after) = rest.rsplit_once("}}")?;
    let before = Some(before.trim_end()).filter(|before| !before.is_empty()).unwrap_or("Download");
    (!password.is_empty()).then(|| (format!("{before}{after}"), password))
}

fn own_category(theirs: &str, map: &[(&str, &str)]) -> Option<String> {
    if map.is_empty() {
        // A category becomes a folder's name, and a stranger wrote this one.
        let words: Vec<_> = theirs
            .split(|c: char| !c.is_alphanumeric() && !"-_&+".contains(c))
            .filter(|word| !word.is_empty())
            .collect();
        return (!words.is_empty()).then(|| words.join(" "));
    }
    let group = theirs.split(['>', '/']).next()?.trim();
    let entry = map.iter().find(|(name, _)| name.eq_ignore_ascii_case(theirs) || name.eq_ignore_ascii_case(group));
    entry.map(|(_, ours)| (*ours).to_owned())
}
