use std::fs;

use nzbox_sdk::{Feed, Options, Result, info};

#[derive(Options)]
struct Settings {
    /// The text to look for.
    #[option(default = "WEB.DL")]
    find: String,

    /// What takes its place.
    #[option(default = "WEB-DL")]
    replace: String,
}

/// Replaces text in each feed before its filter sees it.
#[nzbox_sdk::extension]
fn run(feed: &Feed, settings: &Settings) -> Result {
    // An error would drop the whole fetch, so a feed in another encoding is left as it is.
    let Ok(xml) = String::from_utf8(fs::read(&feed.file)?) else { return Ok(()) };
    if !settings.find.is_empty() && xml.contains(&settings.find) {
        fs::write(&feed.file, xml.replace(&settings.find, &settings.replace))?;
        info!("Rewrote feed {}", feed.id);
    }
    Ok(())
}
