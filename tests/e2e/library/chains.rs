//! Post-processing, scan and feed chains, the schedule, reloads and shutdown.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use nzbox::*;
use serde_json::{Value, json};

use super::{BUILDS, host, transcript, world_with};
use crate::support::{Probe, World, write};

fn exit(code: u8) -> Value {
    json!([["exit", code]])
}

#[tokio::test]
async fn a_post_processing_chain_passes_its_changes_on() {
    for build in BUILDS {
        let look = json!([
            ["var", "NZBPP_SCRIPTSTATUS"],
            ["var", "NZBPR_SEEN"],
            ["list", "$NZBPP_DIRECTORY"],
            ["var", "NZBPP_TOTALSTATUS"],
            ["exit", 94]
        ]);
        let world = world_with(
            build,
            "POST-PROCESSING",
            &[("A", look.clone()), ("B", look), ("First", json!([])), ("Idle", exit(95))],
        );
        let moved = write(world.download.join("moved/film"), "").with_file_name("");
        let directives =
            format!("[NZB] DIRECTORY={0}\n[NZB] FINALDIR={0}\n[NZB] NZBPR_seen=1\n[NZB] MARK=BAD", moved.display());
        world.configure(&format!(
            "ScriptOrder=Idle, First\nFirst:Steps={}",
            json!([["var", "NZBPP_SCRIPTSTATUS"], ["print", directives]])
        ));

        let chain =
            host(&world, Dialect::Nzbget).post_process(Download::new(1, "Film", &world.download)).await.unwrap();
        assert_eq!(
            transcript(&chain.reports),
            ["Idle", "First NONE", "A SUCCESS 1 film FAILURE", "B FAILURE 1 film FAILURE"]
        );
        assert_eq!(
            (chain.outcome, chain.subject.mark, chain.subject.final_dirs),
            (Outcome::Failure, Mark::Bad, vec![moved])
        );
    }
}

#[tokio::test]
async fn a_par_check_ends_the_chain_once() {
    for build in BUILDS {
        let world = world_with(build, "POST-PROCESSING", &[("A", exit(92)), ("B", exit(93))]);
        let host = host(&world, Dialect::Nzbget);
        let mut first = host.post_process(Download::new(1, "Film", &world.download)).await.unwrap();
        assert_eq!((first.outcome, first.reports.len()), (Outcome::ParCheck, 1));
        first.subject.par_status = ParStatus::Success;
        let second = host.post_process(first.subject).await.unwrap();
        assert_eq!((second.outcome, second.reports.len()), (Outcome::Failure, 2));
    }
}

#[tokio::test]
async fn extensions_are_turned_on_for_all_a_category_or_one_download() {
    let world = world_with(Probe::Native, "POST-PROCESSING", &[("A", json!([])), ("B", json!([])), ("C", json!([]))]);
    world.configure(
        "Extensions=A\nCategory1.Name=Plain\nCategory1.Extensions=\nCategory2.Name=TV\nCategory2.Extensions=B/probe",
    );
    let host = host(&world, Dialect::Nzbget);
    for (category, switches, expected) in [
        ("", &[][..], "A"),
        ("Plain", &[], "A"),
        ("tv", &[], "B"),
        ("", &[("C:", "on"), ("b:", "1")], "ABC"),
        ("", &[("A:", "no"), ("C:", "YES")], "C"),
    ] {
        let mut download = Download::new(1, "Film", &world.download);
        download.category = category.into();
        switches.iter().for_each(|(name, value)| _ = download.parameters.set(*name, *value));
        assert_eq!(transcript(&host.post_process(download).await.unwrap().reports).concat(), expected);
    }
}

#[tokio::test]
async fn a_scan_chain_sets_everything_and_stops_when_the_file_is_gone() {
    for build in BUILDS {
        let all = "NZBNAME=New|CATEGORY=tv|PRIORITY=-100|TOP=1|PAUSED=1|DUPEKEY=k|DUPESCORE=5|DUPEMODE=all|NZBPR_x=y";
        let set = json!([["print", format!("[NZB] {}", all.replace('|', "\n[NZB] "))], ["exit", 94]]);
        let look = json!([
            ["var", "NZBNP_NZBNAME"],
            ["var", "NZBNP_TOP"],
            ["var", "NZBPR_X"],
            ["var", "NZBPR__UNPACK_"],
            ["remove", "$NZBNP_FILENAME"]
        ]);
        let world = world_with(build, "SCAN", &[("A", set), ("B", look), ("C", json!([]))]);
        world.configure("Unpack=yes\nCategory1.Name=tv\nCategory1.Unpack=no");
        let chain =
            host(&world, Dialect::Nzbget).scan(ScanFile::new(write(world.root.join("nzb/a.nzb"), ""))).await.unwrap();
        assert_eq!(
            (transcript(&chain.reports), chain.outcome),
            (vec!["A".into(), "B New 1 y yes ".into()], Outcome::Failure)
        );
        let ScanFile { category, priority, paused, dupe_key, dupe_score, dupe_mode, .. } = chain.subject;
        assert_eq!(
            json!([category, priority, paused, dupe_key, dupe_score, dupe_mode]),
            json!(["tv", -100, true, "k", 5, "ALL"])
        );
    }
}

#[tokio::test]
async fn exit_codes_decide_for_feeds_and_for_bergamots_scans() {
    use Outcome::{Failure, None, Success};
    for build in BUILDS {
        // The whole feed; one item, which is also a scan in bergamot; and how many that asks.
        for (codes, whole, item, asked) in [
            ([93, 93], Success, Success, 1),
            ([94, 93], Failure, Failure, 1),
            ([95, 94], Failure, Failure, 2),
            ([0, 95], Failure, None, 2),
        ] {
            let world = world_with(build, "SCAN/FEED", &[("A", exit(codes[0])), ("B", exit(codes[1]))]);
            let (host, file) = (host(&world, Dialect::Bergamot), write(world.root.join("nzb/a"), ""));
            let feed = host.feed(1, &file).await.unwrap();
            let by_item = host.feed_item(FeedItem::new(1, "Title", "")).await.unwrap();
            let scan = host.scan(ScanFile::new(&file)).await.unwrap();
            assert_eq!([feed.outcome, by_item.outcome, scan.outcome], [whole, item, item], "{codes:?}");
            assert_eq!([feed.reports.len(), by_item.reports.len(), scan.reports.len()], [2, asked, asked]);
        }
        let world =
            world_with(build, "FEED", &[("A", exit(94)), ("B", json!([["write", "$NZBFP_FILENAME", "rewritten"]]))]);
        world.configure("Feed2.Extensions=B");
        let feed = host(&world, Dialect::Nzbget).feed(2, write(world.root.join("feed"), "")).await.unwrap();
        assert_eq!((feed.outcome, std::fs::read_to_string(feed.subject).unwrap()), (Success, "rewritten".into()));
    }
}

#[tokio::test]
async fn bergamot_takes_more_directives_and_forgives_an_unknown_code() {
    for build in BUILDS {
        let steps = json!([
            ["print", "[NZB] NZBNAME=N\n[NZB] CATEGORY=c\n[NZB] TOP\n[NZB] PAUSE\n[NZB] MARK=GOOD"],
            ["exit", 0]
        ]);
        let world = world_with(build, "POST-PROCESSING", &[("A", steps)]);
        for (dialect, expected) in [
            (Dialect::Bergamot, json!(["none", "N", "c", true, true, "GOOD"])),
            (Dialect::Nzbget, json!(["failure", "Film", "", false, false, "NONE"])),
        ] {
            let Chain { outcome, subject: it, .. } =
                host(&world, dialect).post_process(Download::new(1, "Film", &world.download)).await.unwrap();
            assert_eq!(json!([outcome, it.name, it.category, it.top, it.paused, it.mark]), expected);
        }
    }
}

#[tokio::test]
async fn a_command_gets_edited_options_and_only_93_is_a_success() {
    for build in BUILDS {
        let world = World::new();
        world.add_probe(build, "A", exit(95), json!({"kind": "SCAN", "commands": [{"name": "Test"}]}));
        let host = host(&world, Dialect::Nzbget);
        let command = |name: &str| host.run(&host.extension("A").unwrap(), Event::Command(name.into()));
        assert_eq!(command("Test").await.unwrap().outcome, Outcome::Failure);
        assert_eq!(command("Test").option("Steps", "[]").await.unwrap().outcome, Outcome::Success);
        assert_eq!(command("Other").await.unwrap_err().to_string(), "A has no command \"Other\", only: Test");
    }
}

#[tokio::test]
async fn the_schedule_starts_tasks_without_overlap_and_shutdown_ends_them() {
    for build in BUILDS {
        let world = World::new();
        let manifest = |time: &str| json!({"kind": "SCHEDULER", "taskTime": time});
        world.add_probe(build, "Forever", json!([["var", "NZBSP_TASKID"], ["sleep", 600_000]]), manifest("*"));
        world.add_probe(build, "Task", json!([["var", "NZBSP_TASKID"]]), manifest(""));
        world.add_probe(build, "Off", json!([]), manifest("*"));
        world.configure(
            "Extensions=Forever\nTask1.Time=never\nTask1.Command=Script\nTask1.Param=Off\n\
             Task2.Time=*\nTask2.WeekDays=1-7\nTask2.Command=script\nTask2.Param=Forever, Task\n\
             Task3.Time=*\nTask3.Command=PauseDownload\nTask3.Param=Off",
        );
        let ((lines, mut logged), reports) = (tokio::sync::mpsc::unbounded_channel(), Arc::new(Mutex::new(Vec::new())));
        let builder = Host::builder().config(Config::load(&world.config).unwrap()).home(&world.home);
        let (host, collected) = (builder.on_log(move |_, _| _ = lines.send(())).build().unwrap(), reports.clone());
        let schedule = tokio::spawn(host.run_schedule(move |report| collected.lock().unwrap().push(report)));
        while reports.lock().unwrap().is_empty() || logged.len() < 2 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        logged.close();
        host.shutdown().await;
        schedule.await.unwrap();
        let reports = reports.lock().unwrap();
        assert_eq!(
            (transcript(&reports), &reports[1].abort),
            (vec!["Task 2".into(), "Forever 0".into()], &Some(Abort::Cancelled))
        );
    }
}

/// The test's runtime has one thread, so any stall of it would hang here.
#[tokio::test]
async fn a_busy_guest_stalls_nothing_a_reload_leaves_it_alone_and_dropping_its_call_rolls_it_back() {
    fn is_shareable(_: &(impl Send + Sync + 'static)) {}
    let world = world_with(
        Probe::Sandboxed,
        "POST-PROCESSING",
        &[("Busy", json!([["remove", "$NZBPP_DIRECTORY/file"], ["print", "ready"], ["spin"]]))],
    );
    let (host, file, download) = (
        host(&world, Dialect::Nzbget),
        write(world.download.join("file"), ""),
        Download::new(1, "Film", &world.download),
    );
    is_shareable(&host);
    let (ready, mut is_ready) = tokio::sync::mpsc::unbounded_channel();
    let busy = tokio::spawn(host.post_process(download.clone()).on_log(move |_, _| _ = ready.send(())).into_future());
    is_ready.recv().await;

    std::fs::remove_dir_all(world.scripts.join("Busy")).unwrap();
    world.add_probe(Probe::Sandboxed, "New", json!([]), json!({"kind": "POST-PROCESSING"}));
    world.configure("Extensions=New");
    host.reload(Some(Config::load(&world.config).unwrap())).await.unwrap();
    assert_eq!(transcript(&host.post_process(download).await.unwrap().reports), ["New"]);
    assert!(!busy.is_finished() && !file.exists());

    busy.abort();
    while !file.exists() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    host.shutdown().await;
    assert_eq!(host.history(1).await.unwrap()[0].abort, Some(Abort::Cancelled));
}
