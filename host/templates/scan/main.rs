use nzbox_sdk::{Options, Result, Scan, info};

#[derive(Options)]
struct Settings {
    /// Downloads with this in their name get the category.
    #[option(default = "2160p")]
    word: String,

    /// The category that they get, unless they have one.
    #[option(default = "UHD")]
    category: String,
}

/// Gives new downloads a category by their name.
#[nzbox_sdk::extension]
fn run(file: &Scan, settings: &Settings) -> Result {
    if file.category.is_empty() && file.name.contains(&settings.word) {
        file.set_category(&settings.category)?;
        info!("{} goes to {}", file.name, settings.category);
    }
    Ok(())
}
