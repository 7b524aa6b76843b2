//! A feed extension that drops items by their title or size.

mod rss;
#[cfg(test)]
mod tests;

use std::fs;

use nzbox_sdk::{Context, Feed, FeedItem, Options, Result, Verdict, detail, warning};

#[derive(Options)]
struct FeedFilter {
    /// Drop items with one of these words or phrases in the title, with commas between.
    ///
    /// Only whole words match, in any letter case and with any punctuation between them.
    #[option(default = "HDCAM, CAMRip, HDTS, Telesync")]
    blocked_words: Vec<String>,

    /// Drop smaller items (megabytes). Leave it empty for no limit.
    #[option(name = "MinSizeMB")]
    min_size_mb: Option<u32>,

    /// Drop larger items (megabytes). Leave it empty for no limit.
    #[option(name = "MaxSizeMB")]
    max_size_mb: Option<u32>,
}

/// Drops unwanted items from feeds, by one set of rules for all of them.
///
/// Each feed's own filter still decides on the rest.
#[nzbox_sdk::extension]
impl FeedFilter {
    fn whole_feed(&self, feed: &Feed) -> Result {
        let xml = fs::read(&feed.file).with_context(|| format!("Cannot read {}", feed.file.display()))?;
        match rss::without_items(&xml, |title, size| self.drops(title, size)) {
            Ok(filtered) if filtered == xml => {}
            Ok(filtered) => {
                fs::write(&feed.file, filtered).with_context(|| format!("Cannot write {}", feed.file.display()))?
            }
            // A failure would drop the whole fetch, and the daemon's parser may be more forgiving.
            Err(error) => warning!("Left the feed unfiltered, because it is not well-formed: {error}"),
        }
        Ok(())
    }

    fn item(&self, item: &FeedItem) -> Verdict {
        if self.drops(&item.title, item.size) { Verdict::Reject } else { Verdict::Undecided }
    }
}

impl FeedFilter {
    fn drops(&self, title: &str, size: Option<u64>) -> bool {
        self.objection(title, size).inspect(|objection| detail!("Dropped {title}: {objection}")).is_some()
    }

    fn objection(&self, title: &str, size: Option<u64>) -> Option<String> {
        let title = words(title);
        let in_title = |phrase: Vec<String>| !phrase.is_empty() && title.windows(phrase.len()).any(|run| run == phrase);
        if let Some(blocked) = self.blocked_words.iter().find(|phrase| in_title(words(phrase))) {
            return Some(format!("\"{blocked}\" is blocked"));
        }
        let (size, bytes) = (size?, |megabytes| u64::from(megabytes) << 20);
        let too_small = self.min_size_mb.filter(|min| size < bytes(*min)).map(|min| format!("it is under {min} MB"));
        too_small
            .or_else(|| self.max_size_mb.filter(|max| size > bytes(*max)).map(|max| format!("it is over {max} MB")))
    }
}

fn words(text: &str) -> Vec<String> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}
