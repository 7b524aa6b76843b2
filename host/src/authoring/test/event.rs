//! A case's event, placed in its tree.

use std::path::Path;

use super::case::Case;
use super::tree::Tree;
use crate::base::os_text;
use crate::{Download, Event, FeedItem, ScanFile};

/// Also moves the tree's base to the event's folder.
pub(super) fn place(case: &Case, tree: &mut Tree) -> Result<Event, String> {
    let mut events = Vec::from_iter(case.post.clone().map(Event::Post));
    events.extend(case.scan.clone().map(Event::Scan));
    events.extend(case.queue.iter().map(|(event, download)| Event::Queue(*event, download.clone())));
    events.extend(case.scheduler.as_ref().map(|it| Event::Scheduler(it.task)));
    events.extend(case.feed.as_ref().map(|it| Event::Feed(it.feed.unwrap_or(1), os_text::to_path(&it.file))));
    events.extend(case.feed_item.clone().map(Event::FeedItem));
    events.extend(case.command.as_ref().map(|it| Event::Command(it.name.clone())));
    let Ok([event]) = <[Event; 1]>::try_from(events) else {
        return Err("a case needs exactly one event: [post], [scan], [queue.NZB_ADDED] or another queue event, \
                    [scheduler], [feed], [feed_item] or [command]"
            .into());
    };
    Ok(match event {
        Event::Post(download) => Event::Post(place_download(download, tree)?),
        Event::Queue(event, download) => Event::Queue(event, place_download(download, tree)?),
        Event::Scan(scan) => {
            tree.base = tree.place("${NzbDir}")?;
            Event::Scan(ScanFile { file: given_file(case, tree, &scan.file)?, ..scan })
        }
        Event::Feed(feed, file) => Event::Feed(feed, given_file(case, tree, &file)?),
        Event::FeedItem(item) => Event::FeedItem(FeedItem { feed: item.feed.max(1), ..item }),
        event => event,
    })
}

fn place_download(mut download: Download, tree: &mut Tree) -> Result<Download, String> {
    download.id = download.id.max(1);
    if download.name.is_empty() {
        download.name = "Download".into();
    }
    if download.nzb_filename.is_empty() {
        download.nzb_filename = format!("{}.nzb", download.name);
    }
    let folder = match os_text::encode(&download.directory) {
        spelled if spelled.is_empty() => format!("./{}", download.name.replace('/', "_")),
        spelled => spelled.into(),
    };
    tree.base = tree.place("${DestDir}")?;
    tree.base = tree.place(&folder)?;
    download.directory = tree.base.clone();
    for path in download.final_dirs.iter_mut().chain([&mut download.queued_file]) {
        if !path.as_os_str().is_empty() {
            *path = tree.place(&os_text::encode(path))?;
        }
    }
    // The daemon joins several queued files with this, so what follows it would be a path of its own.
    if os_text::encode(&download.queued_file).contains('|') {
        return Err("the path of queued_file must hold no \"|\"".into());
    }
    Ok(download)
}

fn given_file(case: &Case, tree: &Tree, spelled: &Path) -> Result<std::path::PathBuf, String> {
    let file = tree.place(&os_text::encode(spelled))?;
    let is_given = file != tree.base && case.files.keys().any(|key| tree.place(key).is_ok_and(|it| it == file));
    is_given.then_some(file).ok_or_else(|| "the event's file must be one of those under [files]".into())
}
