//! Every variable of every kind.

use std::collections::BTreeMap;

use nzbox::*;
use serde_json::json;

use super::{BUILDS, host};
use crate::support::{CommandExt, World, guest, write};

/// The variables that a probe gets for an event, without the daemon's options.
async fn variables(world: &World, host: &Host, event: Event) -> BTreeMap<String, String> {
    let dump = world.root.join("out/dump");
    let mut grants = Grants::default();
    grants.allow(Capability::Write, write(&dump, "").to_str().unwrap()).unwrap();
    let call = host.run(&host.extension("Probe").unwrap(), event).grants(&grants);
    call.option("steps", json!([["dump", dump]]).to_string()).await.unwrap();
    let mut all: BTreeMap<String, String> = serde_json::from_slice(&std::fs::read(dump).unwrap()).unwrap();
    all.retain(|name, _| {
        name.starts_with("NZB") && !name.starts_with("NZBOP_") && !name.eq_ignore_ascii_case("NZBPO_Steps")
    });
    all
}

fn table(world: &World, prefix: &str, text: &str) -> BTreeMap<String, String> {
    let pairs = text.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    pairs.map(|(name, value)| (format!("{prefix}{name}"), value.replace('~', world.root.to_str().unwrap()))).collect()
}

fn download(world: &World) -> Download {
    let mut download = Download::new(7, "Film", &world.download);
    (download.queued_file, download.final_dirs) = (world.root.join("q.nzb"), vec!["/a".into(), "/b".into()]);
    (download.url, download.category, download.priority) = ("http://x/1".into(), "tv".into(), -50);
    (download.dupe_key, download.dupe_score, download.dupe_mode) = ("key".into(), 9, DupeMode::Force);
    (download.health, download.critical_health, download.status) = (990, 900, "WARNING/PASSWORD".into());
    (download.par_status, download.unpack_status) = (ParStatus::RepairPossible, UnpackStatus::Password);
    (download.total_articles, download.success_articles, download.failed_articles) = (100, 99, 1);
    (download.servers, download.script_status) = (vec![ServerArticles::new(2, 99, 1)], Outcome::Failure);
    download
}

const DOWNLOAD: &str = "NZBID=7 NZBNAME=Film DIRECTORY=~/dst/Film QUEUEDFILE=~/q.nzb URL=http://x/1 CATEGORY=tv \
                        DUPEKEY=key DUPESCORE=9 DUPEMODE=FORCE";
const ALL_KINDS: &str = "POST-PROCESSING/SCAN/QUEUE/SCHEDULER/FEED/COMMAND";

#[tokio::test]
async fn each_kind_gets_exactly_its_variables() {
    for build in BUILDS {
        let world = World::new();
        world.add_probe(build, "Probe", json!([]), json!({"kind": ALL_KINDS}));
        let host = host(&world, Dialect::Nzbget);
        let mut scan = ScanFile::new(world.root.join("nzb/tv/a.nzb"));
        (scan.category, scan.priority, scan.top, scan.url) = ("tv".into(), 900, true, "http://x/1".into());
        let mut item = FeedItem::new(3, "Title", "http://x/2");
        (item.category, item.size, item.imdb_id) = ("tv".into(), 5_000_000_000, "tt1".into());
        let mut deleted = download(&world);
        (deleted.delete_status, deleted.url_status, deleted.mark) =
            (DeleteStatus::Dupe, UrlStatus::ScanSkipped, Mark::Good);

        for (event, prefix, expected) in [
            (
                Event::Post(download(&world)),
                "NZBPP_",
                format!(
                    "{DOWNLOAD} FINALDIR=/a|/b NZBFILENAME=Film.nzb HEALTH=990 CRITICALHEALTH=900 STATUS=WARNING/PASSWORD \
                 TOTALSTATUS=WARNING SCRIPTSTATUS=FAILURE PARSTATUS=3 UNPACKSTATUS=4 HEALTHDELETED=0 TOTALARTICLES=100 \
                 SUCCESSARTICLES=99 FAILEDARTICLES=1 SERVER2_SUCCESSARTICLES=99 SERVER2_FAILEDARTICLES=1"
                ),
            ),
            (
                Event::Queue(QueueEvent::NzbDeleted, deleted),
                "NZBNA_",
                format!(
                    "{DOWNLOAD} EVENT=NZB_DELETED LASTID=7 FILENAME=Film.nzb PRIORITY=-50 DELETESTATUS=DUPE \
                 URLSTATUS=SCAN_SKIPPED MARKSTATUS=GOOD"
                ),
            ),
            (
                Event::Scan(scan),
                "NZBNP_",
                "FILENAME=~/nzb/tv/a.nzb DIRECTORY=~/nzb/tv NZBNAME=a.nzb URL=http://x/1 CATEGORY=tv \
                 PRIORITY=900 TOP=1 PAUSED=0 DUPEKEY= DUPESCORE=0 DUPEMODE=SCORE"
                    .into(),
            ),
            (Event::Scheduler(4), "NZBSP_", "TASKID=4".into()),
            (Event::Feed(3, world.root.join("feed.xml")), "NZBFP_", "FEEDID=3 FILENAME=~/feed.xml".into()),
            (
                Event::FeedItem(item),
                "NZBFP_",
                "FEEDID=3 TITLE=Title URL=http://x/2 CATEGORY=tv SIZE=5000000000 IMDBID=tt1".into(),
            ),
            (Event::Command("Test".into()), "NZBCP_", "COMMAND=Test".into()),
        ] {
            let expected = table(&world, prefix, &expected);
            assert_eq!(variables(&world, &host, event).await, expected, "{build:?}");

            // The launcher tells the kind from the same variables.
            let mut launcher = world.bare_nzbox();
            launcher
                .arg(world.scripts.join("Probe"))
                .envs(&expected)
                .env("NZBOP_MAINDIR", &world.root)
                .finish()
                .expect_code(93);
            let [launched, direct] = <[Report; 2]>::try_from(host.history(2).await.unwrap()).unwrap();
            assert_eq!((launched.kind, launched.runtime), (direct.kind, direct.runtime));
        }
    }
}

#[tokio::test]
async fn statuses_have_their_numbers_in_each_dialect() {
    let world = World::new();
    world.add_probe(BUILDS[0], "Probe", json!([]), json!({"kind": ALL_KINDS}));
    for (dialect, unpack_numbers) in [(Dialect::Nzbget, "01234"), (Dialect::Bergamot, "01213")] {
        let (host, mut numbers) = (host(&world, dialect), [String::new(), String::new()]);
        for (par, unpack) in ParStatus::ALL.iter().zip(UnpackStatus::ALL) {
            let mut download = download(&world);
            (download.status, download.par_status, download.unpack_status) = ("SUCCESS/ALL".into(), *par, *unpack);
            let all = variables(&world, &host, Event::Post(download)).await;
            numbers[0] += &all["NZBPP_PARSTATUS"];
            numbers[1] += &all["NZBPP_UNPACKSTATUS"];
        }
        assert_eq!(numbers, ["01234", unpack_numbers]);
        let scan = variables(&world, &host, Event::Scan(ScanFile::new("/in/a.nzb"))).await;
        assert_eq!(scan.contains_key("NZBNA_NZBNAME"), dialect == Dialect::Bergamot);
    }
    let mut download = download(&world);
    download.delete_status = DeleteStatus::Health;
    let all = variables(&world, &host(&world, Dialect::Nzbget), Event::Post(download)).await;
    assert_eq!([&all["NZBPP_HEALTHDELETED"], &all["NZBPP_PARSTATUS"]], ["1", "1"]);
}

#[tokio::test]
async fn options_and_parameters_come_twice_with_defaults_for_what_was_never_saved() {
    for main in ["probe", "probe.wasm"] {
        let world = World::new();
        let manifest = json!({
            "name": "Probe", "kind": "POST-PROCESSING", "main": main,
            "sections": [{"name": "Shelves", "prefix": "Shelf", "multi": true}],
            "options": [
                {"name": "Steps"}, {"name": "Dir", "value": "${DestDir}/x"}, {"name": "Old"}, {"name": "Slash"}, {"name": "Zero", "value": 0.0},
                {"name": "Name", "section": "Shelves"}, {"name": "Size", "value": 5, "section": "Shelves"},
            ],
        });
        write(world.scripts.join("Tools/manifest.json"), manifest.to_string());
        std::os::unix::fs::symlink(guest(main), world.scripts.join("Tools").join(main)).unwrap();
        world
            .configure(&format!("Tools/{main}:Old=legacy\nprobe/slash=bergamot\nProbe:shelf2.name=b\nProbeTwo:Dir=no"));
        let mut download = Download::new(1, "Film", &world.download);
        download.parameters.set("my-key", "1").set("Probe:own", "2");

        let mut all = variables(&world, &host(&world, Dialect::Nzbget), Event::Post(download)).await;
        all.retain(|name, _| !name.starts_with("NZBPP_"));
        let expected = "PO_Dir=~/dst/x PO_DIR=~/dst/x PO_Old=legacy PO_OLD=legacy PO_Slash=bergamot PO_SLASH=bergamot PO_Zero=0 PO_ZERO=0 \
            PO_Shelf2.Name=b PO_SHELF2_NAME=b PO_Shelf2.Size=5 PO_SHELF2_SIZE=5 \
            PR_my-key=1 PR_MY_KEY=1 PR_Probe:own=2 PR_PROBE_OWN=2 PR_own=2 PR_OWN=2";
        assert_eq!(all, table(&world, "NZB", expected), "{main}");
    }
}

#[test]
fn with_no_config_the_options_that_scripts_test_for_are_there() {
    let world = World::new();
    let names = [
        "SCRIPTDIR",
        "ARTICLECACHE",
        "NZBLOG",
        "FEEDHISTORY",
        "EXTENSIONS",
        "VERSION",
        "TEMPDIR",
        "DESTDIR",
        "NZBDIR",
        "CATEGORY",
    ];
    let steps = json!(names.map(|name| json!(["var", format!("NZBOP_{name}")])));
    for probe in ["probe", "probe.wasm"].map(guest) {
        let mut run = world.bare_nzbox();
        let finished = run.args(["run", "--dir", "dst/Film", &format!("--option=Steps={steps}")]).arg(probe).finish();
        assert_eq!(finished.stdout.matches("= ok").count(), names.len(), "{}", finished.stdout);
    }
    assert!(world.root.join("user-data/nzbox/history").is_dir());
}
