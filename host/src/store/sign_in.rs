//! The page's links and sessions. The home has only their hashes, and no extension sees even those.
//!
//! A browser sends a host's cookies to all of its ports. So each session lives under a path that nobody can guess, its
//! *place*, and its cookie goes to that path alone.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::Timestamp;

use super::home::{Home, write_atomically};
use crate::base::error::Result;

pub(crate) const LINK_LIFE: Duration = Duration::from_secs(5 * 60);
pub(crate) const SESSION_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
const LINKS: &str = "page/links";
const SESSIONS: &str = "page/sessions";

fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn file(home: &Home, folder: &str, place: &str, secret: &str) -> PathBuf {
    home.join(folder).join(&*blake3::hash(format!("{place}/{secret}").as_bytes()).to_hex())
}

/// A file holds the second at which it ends.
fn is_valid(file: &Path) -> bool {
    fs::read_to_string(file).is_ok_and(|end| end.parse().is_ok_and(|end: i64| Timestamp::now().as_second() < end))
}

fn issue(home: &Home, folder: &str, place: &str, life: Duration) -> Result<String> {
    let _lock = home.lock("page")?;
    let known = home.folder(folder)?.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    known.filter(|file| !is_valid(file)).for_each(|ended| drop(fs::remove_file(ended)));
    let (secret, end) = (secret(), Timestamp::now().as_second().saturating_add_unsigned(life.as_secs()));
    write_atomically(&file(home, folder, place, &secret), end.to_string().as_bytes()).map(|()| secret)
}

/// A link's path and query.
pub(crate) fn new_link(home: &Home) -> Result<String> {
    let place = &secret()[..20];
    Ok(format!("/{place}/sign-in?key={}", issue(home, LINKS, place, LINK_LIFE)?))
}

/// Turns a link into a session, and gives that one's cookie. `None` if the link is spent, too old or made up.
pub(crate) fn spend_link(home: &Home, place: &str, key: &str) -> Result<Option<String>> {
    let link = file(home, LINKS, place, key);
    // Of two that come at once, only one can remove it.
    (is_valid(&link) && fs::remove_file(&link).is_ok()).then(|| issue(home, SESSIONS, place, SESSION_LIFE)).transpose()
}

pub(crate) fn is_signed_in(home: &Home, place: &str, cookie: &str) -> bool {
    is_valid(&file(home, SESSIONS, place, cookie))
}

pub(crate) fn sign_out(home: &Home, place: &str, cookie: &str) {
    let _ = fs::remove_file(file(home, SESSIONS, place, cookie));
}

/// Ends every session, and every link that is not spent yet.
pub(crate) fn sign_all_out(home: &Home) -> Result<()> {
    use crate::base::error::IoContext;
    let folders = [LINKS, SESSIONS].map(|name| home.join(name));
    folders.iter().filter(|it| it.exists()).try_for_each(|folder| fs::remove_dir_all(folder).cannot("remove", folder))
}
