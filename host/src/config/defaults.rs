//! What NZBGet's options default to, and which of them a stranger may see.

use std::sync::LazyLock;

/// The NZBGet version whose extension contract nzbox keeps.
pub(crate) const NZBGET_VERSION: &str = "26.1";

/// Options that hold no secret and name no account.
#[rustfmt::skip]
const HARMLESS: &[(&str, &str)] = &[
    ("Version", NZBGET_VERSION), ("AppBin", ""), ("AppDir", ""), ("ConfigFile", ""),
    ("MainDir", "~/downloads"), ("DestDir", "${MainDir}/dst"), ("InterDir", ""), ("NzbDir", "${MainDir}/nzb"),
    ("QueueDir", "${MainDir}/queue"), ("TempDir", "${MainDir}/tmp"), ("ScriptDir", "${MainDir}/scripts"),
    ("LogFile", "${MainDir}/nzbget.log"), ("LockFile", "${MainDir}/nzbget.lock"), ("RequiredDir", ""),
    ("WebDir", ""), ("ConfigTemplate", ""),
    ("Extensions", ""), ("ScriptOrder", ""), ("ShellOverride", ""), ("EventInterval", "0"), ("ScriptPauseQueue", "no"),
    ("AppendCategoryDir", "yes"), ("NzbDirInterval", "5"), ("NzbDirFileAge", "60"), ("DupeCheck", "yes"),
    ("FlushQueue", "yes"), ("ContinuePartial", "no"), ("PropagationDelay", "0"), ("ArticleCache", "0"),
    ("DirectWrite", "yes"), ("WriteBuffer", "0"), ("FileNaming", "article"), ("ReorderFiles", "no"),
    ("PostStrategy", "sequential"), ("DiskSpace", "250"), ("NzbCleanupDisk", "no"), ("KeepHistory", "7"),
    ("FeedHistory", "7"), ("SkipWrite", "no"), ("RawArticle", "no"), ("UMask", "1000"),
    ("ArticleRetries", "3"), ("ArticleInterval", "10"), ("ArticleTimeout", "60"), ("ArticleReadChunkSize", "4"),
    ("UrlRetries", "3"), ("UrlInterval", "10"), ("UrlTimeout", "60"), ("UrlConnections", "4"), ("UrlForce", "yes"),
    ("RemoteTimeout", "90"), ("DownloadRate", "0"), ("MonthlyQuota", "0"), ("QuotaStartDay", "1"), ("DailyQuota", "0"),
    ("WriteLog", "append"), ("RotateLog", "3"), ("LogBuffer", "1000"), ("NzbLog", "yes"), ("TimeCorrection", "0"),
    ("ErrorTarget", "both"), ("WarningTarget", "both"), ("InfoTarget", "both"), ("DetailTarget", "both"),
    ("DebugTarget", "none"), ("CrashTrace", "no"), ("CrashDump", "no"), ("UpdateCheck", "none"),
    ("OutputMode", "curses"), ("CursesNzbName", "yes"), ("CursesGroup", "no"), ("CursesTime", "no"),
    ("UpdateInterval", "200"), ("SystemHealthCheck", "yes"), ("CertCheck", "no"),
    ("CrcCheck", "yes"), ("ParCheck", "auto"), ("ParRepair", "yes"), ("ParScan", "extended"), ("ParQuick", "yes"),
    ("ParBuffer", "16"), ("ParThreads", "0"), ("ParIgnoreExt", ""), ("ParRename", "yes"), ("ParTimeLimit", "0"),
    ("ParPauseQueue", "no"), ("RarRename", "yes"), ("DirectRename", "no"), ("HealthCheck", "none"),
    ("RenameAfterUnpack", "yes"), ("RenameIgnoreExt", ".zip, .7z, .rar, .par2"),
    ("HardLinking", "no"), ("HardLinkingIgnoreExt", ".zip, .7z, .rar, *.7z.###, *.r##"),
    ("Unpack", "no"), ("DirectUnpack", "no"), ("UseTempUnpackDir", "yes"), ("UnpackPauseQueue", "no"),
    ("UnpackCleanupDisk", "no"), ("UnrarCmd", "unrar"), ("SevenZipCmd", "7z"), ("ExtCleanupDisk", ""),
    ("UnpackIgnoreExt", ""),
    // bergamot's default category.
    ("Category", ""),
];

#[rustfmt::skip]
const SENSITIVE: &[(&str, &str)] = &[
    ("ControlIP", "0.0.0.0"), ("ControlPort", "6789"), ("ControlUsername", "nzbget"), ("ControlPassword", "tegbzn6789"),
    ("RestrictedUsername", ""), ("RestrictedPassword", ""), ("AddUsername", ""), ("AddPassword", ""),
    ("FormAuth", "no"), ("SecureControl", "no"), ("SecurePort", "6791"), ("SecureCert", ""), ("SecureKey", ""),
    ("AuthorizedIP", ""), ("CertStore", ""), ("DaemonUsername", "root"), ("UnpackPassFile", ""),
];

/// Name, default and whether it is harmless.
type Row = (&'static str, &'static str, bool);

/// Sorted by [`rough_hash`]. Each run asks about every option.
static ROWS: LazyLock<Vec<(u32, Row)>> = LazyLock::new(|| {
    let rows = |table: &'static [(&str, &str)], harmless| {
        table.iter().map(move |(name, default)| (rough_hash(name), (*name, *default, harmless)))
    };
    let mut rows: Vec<_> = rows(HARMLESS, true).chain(rows(SENSITIVE, false)).collect();
    rows.sort_unstable_by_key(|(hash, _)| *hash);
    rows
});

/// The same in any letter case.
fn rough_hash(key: &str) -> u32 {
    key.bytes().fold(0, |hash: u32, byte| hash.rotate_left(5) ^ u32::from(byte | 0x20))
}

fn find(key: &str) -> Option<Row> {
    let wanted = rough_hash(key);
    let alike = ROWS[ROWS.partition_point(|(hash, _)| *hash < wanted)..].iter().take_while(|(hash, _)| *hash == wanted);
    alike.map(|(_, row)| *row).find(|(name, ..)| name.eq_ignore_ascii_case(key))
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    HARMLESS.iter().chain(SENSITIVE).map(|(name, _)| *name)
}

pub(super) fn default_of(key: &str) -> Option<&'static str> {
    find(key).map(|(_, default, _)| default)
}

/// For `Category3.Name` and "Category", "Name". `key` may be in its variable's form, with `_` for `.`.
pub(crate) fn field_of<'a>(key: &'a str, group: &str) -> Option<&'a str> {
    let (number, field) = crate::base::text::strip_prefix_any_case(key, group)?.split_once(['.', '_'])?;
    number.parse::<u32>().ok().map(|_| field)
}

/// Whether a sandboxed extension may see an option. `key` may be in its variable's form.
pub(crate) fn is_harmless(key: &str) -> bool {
    match field_of(key, "Category") {
        Some(field) => super::CATEGORY_FIELDS.iter().any(|known| known.eq_ignore_ascii_case(field)),
        None => find(key).is_some_and(|(.., is_harmless)| is_harmless),
    }
}

/// Whether an option is one folder, which may be given relative to another.
pub(super) fn is_folder(key: &str) -> bool {
    let names = ["MainDir", "DestDir", "InterDir", "NzbDir", "QueueDir", "TempDir"];
    let key = field_of(key, "Category").unwrap_or(key);
    names.iter().any(|name| name.eq_ignore_ascii_case(key))
}
