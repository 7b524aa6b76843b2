//! One of three extensions that do the same. The others are `c/same.c` and a shell script in the test.

use nzbox_sdk::{Options, Outcome, PostProcess, Result, info, warning};

#[derive(Options)]
struct Settings {
    greeting: String,
}

/// Deletes junk.txt.
#[nzbox_sdk::extension(name = "same")]
fn same(download: &PostProcess, settings: &Settings) -> Result<Outcome> {
    info!("{}, {}", settings.greeting, download.name);
    if std::fs::remove_file(download.directory.join("junk.txt")).is_err() {
        warning!("nothing to do");
        return Ok(Outcome::Skipped);
    }
    download.set_parameter("Removed", 1)?;
    Ok(Outcome::Success)
}
