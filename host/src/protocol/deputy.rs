//! Text that the daemon acts on with its own rights: as a path, in its state files, or as HTML on its page. Pure.

use crate::base::text;

/// A name and a category end up in one line of a state file, and a line of 1,024 bytes overruns NZBGet's buffer.
const MAX_NAME_BYTES: usize = 255;
const MAX_TEXT_BYTES: usize = 1000;
/// Of a path below the incoming folder, which becomes a category and a name.
const MAX_INCOMING_BYTES: usize = 500;
/// NZBGet unpacks these where they lie, with their links and their own choice of names.
const ARCHIVE_ENDINGS: &[&str] = &[".7z", ".zip", ".001", ".tar", ".gz", ".bz", ".bz2", ".tgz", ".txz", ".xz", ".rar"];

pub(crate) type Verdict = Result<(), &'static str>;

fn require(is_sound: bool, why: &'static str) -> Verdict {
    if is_sound { Ok(()) } else { Err(why) }
}

/// One line of a state file.
pub(crate) fn check_text(text: &str) -> Verdict {
    require(!text.contains(text::is_control), "it holds a control character")?;
    require(text.len() <= MAX_TEXT_BYTES, "it is longer than the daemon can store")
}

/// The daemon's page shows this as HTML, in a session that can rewrite the config.
pub(crate) fn check_label(text: &str) -> Verdict {
    check_text(text)?;
    require(!text.contains(['<', '"']), "the daemon's page would take < and \" in it for markup")
}

/// What NZBGet makes of a download's name, or with `keeps_slashes` of a category's, to name a folder.
pub(crate) fn cleaned_name(name: &str, keeps_slashes: bool) -> String {
    let clean = |c| match c {
        '/' | '\\' if keeps_slashes => '/',
        '\0'..' ' | '"' | '*' | '/' | ':' | '<' | '>' | '?' | '\\' | '|' => '_',
        c => c,
    };
    let name: String = name.trim_end_matches(['.', ' ']).chars().map(clean).collect();
    let stem = name.split('.').next().unwrap_or_default().to_ascii_uppercase();
    let is_port = matches!(stem.as_bytes(), [b'C', b'O', b'M', b'1'..=b'9'] | [b'L', b'P', b'T', b'1'..=b'9']);
    if is_port || ["CON", "PRN", "AUX", "NUL"].contains(&&*stem) { format!("_{name}") } else { name }
}

fn is_dots(part: &str) -> bool {
    !part.is_empty() && part.chars().all(|c| c == '.' || c == ' ')
}

/// A download's name where the daemon keeps its last part and cleans that.
pub(crate) fn check_name(name: &str) -> Verdict {
    check_text(name)?;
    require(name.len() <= MAX_NAME_BYTES, "it is too long for a folder's name")?;
    let stem = name.rsplit_once('.').filter(|(_, ending)| ending.eq_ignore_ascii_case("nzb")).map_or(name, |it| it.0);
    let last = stem.rsplit(['/', '\\']).next().unwrap_or_default();
    let leaves = stem.trim_start().starts_with(['/', '\\']) || stem.split(['/', '\\']).any(is_dots);
    require(!leaves && !cleaned_name(last, false).is_empty(), "as a folder's name it would lead out of the destination")
}

/// A name that the daemon may put in a path, and on its page, as it is.
pub(crate) fn check_raw_name(name: &str) -> Verdict {
    check_name(name)?;
    require(!name.contains(['/', '\\', '|']), "a name must hold no / \\ or |")?;
    let is_own = text::strip_prefix_any_case(name.trim_start(), "nzbox:").is_some();
    require(!is_own, "names that start with nzbox: are for nzbox's own folders")?;
    check_label(name)
}

pub(crate) fn check_category(category: &str) -> Verdict {
    check_label(category)?;
    require(category.len() <= MAX_NAME_BYTES, "it is too long for a folder's name")?;
    let leaves = category.trim_start().starts_with(['/', '\\']) || category.split(['/', '\\']).any(is_dots);
    require(!leaves, "as a folder's name it would lead out of the destination")
}

/// The page makes links of some of these.
pub(crate) fn check_parameter(name: &str, value: &str) -> Verdict {
    require(!name.contains('='), "the daemon would split its name at the =")?;
    let is_link = ["*DNZB:Details", "*DNZB:MoreInfo"].iter().any(|link| link.eq_ignore_ascii_case(name.trim()));
    let is_web = value.is_empty() || (is_url(value) && !value.contains(['"', '\'', '<', ' ']));
    require(!is_link || is_web, "the daemon's page makes a link of it, so it must be a plain http or https address")
}

pub(crate) fn is_url(text: &str) -> bool {
    ["http://", "https://"].iter().any(|scheme| text::strip_prefix_any_case(text, scheme).is_some())
}

pub(crate) fn is_archive(name: &str) -> bool {
    let name = name.trim_end_matches(['.', ' ']).to_ascii_lowercase();
    ARCHIVE_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// A new file or folder, by its path below the incoming folder.
pub(crate) fn check_incoming(relative: &str, is_folder: bool) -> Verdict {
    require(is_folder || !is_archive(relative), "the daemon would unpack an archive there, with its own rights")?;
    // It splits a queued file's path at | and deletes each piece, and reads \ in a category as /.
    require(!relative.contains(['|', '\\']), "in the incoming folder, the daemon takes | and \\ for separators")?;
    require(relative.len() <= MAX_INCOMING_BYTES, "it is longer than the daemon can store")?;
    let category = if is_folder { relative } else { relative.rsplit_once('/').unwrap_or_default().0 };
    check_label(category).and(check_text(relative))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_text_passes() {
        for name in ["Film.2020.1080p", "AC/DC - Live.nzb", "What?", "...And Justice", "Ünïcode 日本"] {
            assert_eq!(check_name(name), Ok(()), "{name}");
        }
        for category in ["", "Movies > HD", "tv/kids", "Rock 'n' Roll"] {
            assert_eq!(check_category(category), Ok(()), "{category}");
        }
        assert_eq!(check_incoming("tv/Show \"x\".zip.nzb", false), Ok(()));
    }

    #[test]
    fn what_the_daemon_would_misread_does_not() {
        for name in ["", "a/", "a/.nzb", ". .", "..", "../x", "/x", "a\\..\\b", "a\nb", &"x".repeat(300)] {
            assert!(check_name(name).is_err(), "{name}");
        }
        for category in ["..", "a/../..", "\\..\\scripts", "/etc", "<img src=x>", ".. "] {
            assert!(check_category(category).is_err(), "{category}");
        }
        for path in ["a.ZIP", "sub/a.part01.rar", "a.zip. ", "a|/etc/x|b.nzb", "\\..\\x/a.nzb", "<b>/a.nzb"] {
            assert!(check_incoming(path, false).is_err(), "{path}");
        }
        assert!(check_parameter("*dnzb:details", "javascript:x").is_err());
    }
}
