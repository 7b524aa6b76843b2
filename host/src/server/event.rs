//! An event, as a request's body spells it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::problem::Problem;
use crate::base::os_text;
use crate::base::text::{self, shown};
use crate::{Download, Event, FeedItem, Kind, QueueEvent, ScanFile};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Spelled {
    kind: Kind,
    download: Option<Download>,
    event: Option<QueueEvent>,
    scan: Option<ScanFile>,
    feed: Option<u32>,
    file: Option<String>,
    item: Option<FeedItem>,
    task: Option<u32>,
    command: Option<String>,
    #[serde(default)]
    options: BTreeMap<String, String>,
    #[serde(default)]
    dry_run: bool,
}

pub(super) struct Order {
    pub(super) event: Event,
    pub(super) options: BTreeMap<String, String>,
    pub(super) dry_run: bool,
}

pub(super) fn parse(body: &[u8]) -> Result<Order, Problem> {
    let mut spelled: Spelled = serde_json::from_str(&text::decode(body))
        .map_err(|error| Problem::invalid(format!("the body is not an event in JSON: {error}")))?;
    let event = spelled.take_event().map_err(Problem::invalid)?;
    let Spelled { kind, download, event: queue_event, scan, feed, file, item, task, command, options, dry_run } =
        spelled;
    let left_over = [
        ("download", download.is_some()),
        ("event", queue_event.is_some()),
        ("scan", scan.is_some()),
        ("feed", feed.is_some()),
        ("file", file.is_some()),
        ("item", item.is_some()),
        ("task", task.is_some()),
        ("command", command.is_some()),
    ];
    if let Some((field, _)) = left_over.iter().find(|(_, is_given)| *is_given) {
        return Err(Problem::invalid(format!("`{field}` has no place in this {kind} event")));
    }
    Ok(Order { event, options, dry_run })
}

/// The server's working folder means nothing to a client.
fn check_absolute(field: &str, path: &Path) -> Result<(), String> {
    if path.is_absolute() {
        Ok(())
    } else {
        Err(format!("`{field}` must be an absolute path, not \"{}\"", shown(path)))
    }
}

impl Spelled {
    fn take_event(&mut self) -> Result<Event, String> {
        let kind = self.kind;
        let needs = |field: &str| format!("a {kind} event needs {field}");
        Ok(match kind {
            Kind::Post => {
                let download = self.download.take().ok_or_else(|| needs("`download`"))?;
                check_absolute("download.directory", &download.directory)?;
                Event::Post(download)
            }
            Kind::Queue => {
                let download = self.download.take().ok_or_else(|| needs("`download`"))?;
                // A URL that could not be fetched never gets a folder.
                if download.directory != PathBuf::new() {
                    check_absolute("download.directory", &download.directory)?;
                }
                Event::Queue(self.event.take().ok_or_else(|| needs("`event`, such as NZB_ADDED"))?, download)
            }
            Kind::Scan => {
                let scan = self.scan.take().ok_or_else(|| needs("`scan`"))?;
                check_absolute("scan.file", &scan.file)?;
                Event::Scan(scan)
            }
            Kind::Feed if self.item.is_some() => Event::FeedItem(self.item.take().unwrap_or_default()),
            Kind::Feed => {
                let (feed, file) =
                    self.feed.take().zip(self.file.take()).ok_or_else(|| needs("`feed` and `file`, or `item`"))?;
                let file = os_text::to_path(&file);
                check_absolute("file", &file)?;
                Event::Feed(feed, file)
            }
            Kind::Scheduler => Event::Scheduler(self.task.take().unwrap_or_default()),
            Kind::Command => Event::Command(self.command.take().ok_or_else(|| needs("`command`"))?),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::base::text::tests::{as_people_save, seeded};

    #[test]
    fn every_saved_form_reads_alike() {
        for body in as_people_save("{\"kind\": \"command\",\n\"command\": \"Café\"}\n") {
            assert!(matches!(parse(&body).unwrap().event, Event::Command(name) if name == "Café"));
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn only_the_fields_of_its_kind_are_taken(kind in prop::sample::select(Kind::ALL.to_vec()), chosen in 0..256usize) {
            let fields = [
                ("download", json!({"directory": "/d"})), ("event", json!("NZB_ADDED")), ("scan", json!({"file": "/f"})),
                ("feed", json!(1)), ("file", json!("/f")), ("item", json!({})), ("task", json!(2)), ("command", json!("c")),
            ];
            let mut body = json!({"kind": kind});
            let given = fields.iter().enumerate().filter(|(index, _)| chosen >> index & 1 == 1);
            given.for_each(|(_, (name, value))| body[name] = value.clone());
            let valid: &[usize] = match kind {
                Kind::Post => &[1], Kind::Queue => &[3], Kind::Scan => &[4], Kind::Feed => &[24, 32],
                Kind::Scheduler => &[0, 64], Kind::Command => &[128],
            };
            let parsed = parse(body.to_string().as_bytes()).ok().map(|order| order.event.kind());
            prop_assert_eq!(parsed, valid.contains(&chosen).then_some(kind));
        }
    }
}
