use nzbox_sdk::{Options, Queue, warning};

#[derive(Options)]
struct Settings {
    /// Downloads with one of these in their name are stopped, with commas between.
    #[option(default = "HDCAM, Telesync")]
    blocked_words: Vec<String>,
}

/// Marks unwanted downloads as bad when they are added.
#[nzbox_sdk::extension(queue_events(NzbAdded))]
fn run(download: &Queue, settings: &Settings) {
    if let Some(word) = settings.blocked_words.iter().find(|word| download.name.contains(*word)) {
        warning!("{} is blocked: {word}", download.name);
        download.mark_bad();
    }
}
