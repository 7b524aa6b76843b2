use std::fs;

use nzbox_sdk::{Options, Outcome, PostProcess, Result, info};

#[derive(Options)]
struct Settings {
    /// Endings of the files to delete, with commas between.
    #[option(default = ".url, .lnk")]
    endings: Vec<String>,
}

/// Deletes unwanted files from each download.
#[nzbox_sdk::extension]
fn run(download: &PostProcess, settings: &Settings) -> Result<Outcome> {
    if !download.succeeded() {
        return Ok(Outcome::Skipped);
    }
    for entry in fs::read_dir(&download.directory)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_file() && settings.endings.iter().any(|ending| name.ends_with(ending)) {
            fs::remove_file(entry.path())?;
            info!("Removed {name}");
        }
    }
    Ok(Outcome::Success)
}

#[cfg(test)]
mod tests {
    use nzbox_sdk::testing::Test;

    #[test]
    fn skips_a_failed_download() {
        let test = Test::post_process("/downloads/Film").variable("NZBPP_TOTALSTATUS", "FAILURE");
        assert_eq!(test.run(super::EXTENSION).exit_code, 95);
    }
}
