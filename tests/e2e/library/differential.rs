//! One recording extension, under a real NZBGet and under nzbox.

use std::collections::BTreeMap;
use std::fs;

use nzbox::*;

use super::host;
use crate::support::nzbget::Nzbget;
use crate::support::{World, wait_for, write};

const RECORDER: &str = r#"#!/usr/bin/env python3
### NZBGET SCAN/QUEUE/POST-PROCESSING SCRIPT
### QUEUE EVENTS: NZB_ADDED, NZB_DOWNLOADED
### OPTIONS
#Out=
#Some-Name.x=default
### NZBGET SCAN/QUEUE/POST-PROCESSING SCRIPT
import json, os, sys
event = os.environ.get("NZBNA_EVENT") or ("scan" if "NZBNP_FILENAME" in os.environ else "post")
path = os.path.join(os.environ["NZBPO_OUT"], event)
with open(path + ".new", "w") as out:
    json.dump({name: value for name, value in os.environ.items() if name.startswith("NZB")}, out)
os.rename(path + ".new", path)
if event == "scan":
    for line in ["CATEGORY=films", "PRIORITY=50", "DUPEKEY=key 1", "DUPESCORE=7", "DUPEMODE=all", "NZBPR_my key=a=b",
                 "NZBPR_Tools/Record.py:own=1"]:
        print("[NZB]", line)
if event == "NZB_DOWNLOADED":
    print("[INFO] [NZB] NZBPR_queued=yes")
sys.exit(93)
"#;
const EVENTS: [&str; 4] = ["scan", "NZB_ADDED", "NZB_DOWNLOADED", "post"];

type Variables = BTreeMap<String, String>;

fn take_recordings(world: &World) -> [Variables; 4] {
    EVENTS.map(|event| {
        let file = world.root.join("out").join(event);
        let recorded = serde_json::from_slice(&wait_for(event, || fs::read(&file).ok())).unwrap();
        fs::remove_file(file).map(|()| recorded).unwrap()
    })
}

#[tokio::test]
async fn event_variables_options_and_parameters_agree_with_nzbget() {
    use std::os::unix::fs::PermissionsExt;
    let world = World::new();
    fs::set_permissions(write(world.scripts.join("Tools/Record.py"), RECORDER), fs::Permissions::from_mode(0o755))
        .unwrap();
    fs::create_dir(world.root.join("out")).unwrap();
    world.configure(
        "Extensions=Tools/Record.py\nTools/Record.py:Out=${MainDir}/out\nTools/Record.py:Some-Name.x=café = 1\n\
         Category1.Name=tv\nCategory2.Name=films\nCategory2.Unpack=no\nunpack=yes\nUnrarCmd=/bin/true",
    );
    let nzbget = Nzbget::start(&world);
    // A larger file, so that NZB_ADDED has run before NZB_DOWNLOADED would drop it.
    let entry = nzbget.download("Show", "tv", &[("a.mkv", 8_000_000)]);
    let theirs = take_recordings(&world);
    drop(nzbget);

    let (host, incoming) = (host(&world, Dialect::Nzbget), world.root.join("nzb/tv/Show.nzb"));
    fs::rename(incoming.with_added_extension("queued"), &incoming).unwrap();
    let nzb = host.scan_incoming().await.unwrap().remove(0).subject;
    // The rest is what only a daemon knows.
    let mut download =
        Download::new(entry["NZBID"].as_u64().unwrap() as u32, "Show", world.root.join("dst/films/Show"));
    (download.category, download.priority, download.parameters, download.queued_file) =
        (nzb.category, nzb.priority, nzb.parameters, nzb.file);
    (download.dupe_key, download.dupe_score, download.dupe_mode) = (nzb.dupe_key, nzb.dupe_score, nzb.dupe_mode);
    (download.total_articles, download.success_articles, download.servers) =
        (80, 80, vec![ServerArticles::new(1, 80, 0)]);
    (download.status, download.nzb_filename) = ("SUCCESS/HEALTH".into(), incoming.display().to_string());
    let (added, mut has_run) = tokio::sync::mpsc::unbounded_channel();
    let queue = host.queue(move |_, _| _ = added.send(()));
    queue.notify(QueueEvent::NzbAdded, &download);
    has_run.recv().await;
    host.post_process(queue.downloaded(download).await.unwrap().subject).await.unwrap();

    // nzbox keeps the contract of NZBGet 26, which has more options, spells ControlIP so, and has another ParThreads.
    let may_differ =
        ["VERSION", "Version", "APPBIN", "AppBin", "APPDIR", "AppDir", "ControlIp", "PARTHREADS", "ParThreads"];
    for ((event, mut ours), theirs) in EVENTS.iter().zip(take_recordings(&world)).zip(theirs) {
        ours.retain(|name, _| !name.starts_with("NZBOP_") || theirs.contains_key(name));
        let differs = |name: &&String| ours.get(*name) != theirs.get(*name) && !may_differ.contains(&&name[6..]);
        let differences: BTreeMap<_, _> =
            ours.keys().chain(theirs.keys()).filter(differs).map(|it| (it, (ours.get(it), theirs.get(it)))).collect();
        assert!(differences.is_empty() && ours.len() > 200, "{event}, as (nzbox, NZBGet): {differences:?}");
    }
}
