//! The NZBGets that are running, and the config that a user most likely means.

use std::fs;
use std::path::{Path, PathBuf};

use crate::base::os_text;
use crate::base::paths::is_same_place;

/// Where NZBGet looks when it is given none, after its program's folder.
const OWN_PLACES: &[&str] =
    &["~/.nzbget", "/etc/nzbget.conf", "/usr/etc/nzbget.conf", "/usr/local/etc/nzbget.conf", "/opt/etc/nzbget.conf"];

pub(crate) struct Process {
    pub(super) config: PathBuf,
    pub(super) program: Option<PathBuf>,
    pub(super) working_folder: Option<PathBuf>,
    /// `Key=Value` from its command line, which wins over the file.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command line calls a daemon"))]
    pub(crate) options: Vec<String>,
}

fn existing(places: &[&str]) -> Vec<PathBuf> {
    let full =
        |place: &&str| place.strip_prefix("~/").map_or(Some(place.into()), |it| Some(std::env::home_dir()?.join(it)));
    places.iter().filter_map(full).filter(|file| file.is_file()).collect()
}

/// Those that matter here, each by its letter, as `getopt` reads them.
fn flags(words: &[impl AsRef<str>]) -> Vec<(char, String)> {
    const LONG: [(&str, char); 4] = [("configfile", 'c'), ("option", 'o'), ("server", 's'), ("daemon", 'D')];
    let (mut words, mut flags) = (words.iter().map(AsRef::as_ref), Vec::new());
    while let Some(word) = words.next() {
        let letters = match word.strip_prefix("--").map(|long| long.split_once('=').unwrap_or((long, ""))) {
            Some((name, value)) => {
                LONG.iter().filter(|it| it.0 == name).map(|(_, letter)| format!("{letter}{value}")).collect()
            }
            None => word.strip_prefix('-').unwrap_or_default().to_owned(),
        };
        for (at, letter) in letters.char_indices() {
            if !"co".contains(letter) {
                flags.push((letter, String::new()));
                continue;
            }
            let value = Some(&letters[at + 1..]).filter(|rest| !rest.is_empty()).or_else(|| words.next());
            flags.extend(value.map(|value| (letter, value.into())));
            break;
        }
    }
    flags
}

fn examine(process: &Path) -> Option<Process> {
    fs::read(process.join("comm")).ok().filter(|name| name == b"nzbget\n")?;
    let line = fs::read(process.join("cmdline")).ok()?;
    let words: Vec<_> = line.split(|byte| *byte == 0).map(os_text::from_bytes).collect();
    let flags = flags(&words[1..]);
    let values = |wanted: char| flags.iter().filter(move |(flag, _)| *flag == wanted).map(|(_, value)| value.clone());
    // In a container, even root may not read another user's links here.
    let working_folder = process.join("cwd").read_link().ok();
    let program =
        process.join("exe").read_link().ok().or(Some(os_text::to_path(&words[0])).filter(|it| it.is_absolute()));
    let config = match values('c').next() {
        Some(given) => working_folder.clone().unwrap_or_default().join(os_text::to_path(&given)),
        None if values('s').chain(values('D')).next().is_some() => {
            let beside = program.as_ref().map(|program| program.with_file_name("nzbget.conf"));
            beside.filter(|file| file.is_file()).or_else(|| existing(OWN_PLACES).into_iter().next())?
        }
        None => return None,
    };
    Some(Process { config, program, working_folder, options: values('o').collect() })
}

fn all() -> impl Iterator<Item = Process> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| examine(&entry.path()))
}

pub(crate) fn started_with(config: &Path) -> Option<Process> {
    all().find(|process| is_same_place(&process.config, config))
}

/// The running NZBGet's, else the one in a usual place. It does not guess among several.
#[cfg(feature = "cli")]
pub(crate) fn find_config() -> crate::Result<PathBuf> {
    /// Those of the container images, and of installers and packages.
    const OTHER_PLACES: &[&str] =
        &["/config/nzbget.conf", "/opt/nzbget/nzbget.conf", "~/nzbget/nzbget.conf", "/var/lib/nzbget/nzbget.conf"];
    let mut found: Vec<_> = all().map(|process| process.config).filter(|it| it.is_absolute() && it.is_file()).collect();
    if found.is_empty() {
        found = [existing(OTHER_PLACES), existing(OWN_PLACES)].concat();
    }
    let is_first = |(at, file): &(usize, &PathBuf)| !found[..*at].iter().any(|earlier| is_same_place(earlier, file));
    let problem = match &found.iter().enumerate().filter(is_first).map(|(_, file)| file).collect::<Vec<_>>()[..] {
        [only] => return Ok(only.into()),
        [] => "NZBGet is not running, and its config is in none of the usual places".into(),
        several => {
            let names: Vec<_> = several.iter().map(|file| crate::base::text::shown(file)).collect();
            format!("there are several configs: {}", names.join(", "))
        }
    };
    Err(crate::Error::NotFound(format!("{problem}. Give --config with your nzbget.conf")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn flags_are_read_in_each_of_their_spellings() {
        for line in ["-D -c a -o K=1", "-Dc a -oK=1", "-Dca --option K=1", "--daemon --configfile=a --option=K=1"] {
            let expected = [('D', ""), ('c', "a"), ('o', "K=1")].map(|(letter, value)| (letter, value.to_owned()));
            assert_eq!(super::flags(&line.split(' ').collect::<Vec<_>>()), expected, "{line}");
        }
    }
}
