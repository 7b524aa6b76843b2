//! Events reach their handler, and directives and exit codes come back.

use nzbox_sdk::testing::Test;
use nzbox_sdk::*;

struct Everything;

#[extension(queue_events(NzbDeleted, NzbDownloaded))]
impl Everything {
    fn post(download: &PostProcess) -> Result<Outcome> {
        let PostProcess { id, final_dirs, url, health, total_status, par_status, unpack_status, .. } = download;
        info!("{id} {final_dirs:?} {url:?} {health} {total_status:?} {par_status:?} {unpack_status:?}");
        for (server, articles) in &download.server_articles {
            detail!("{server}: {} {}", articles.succeeded, articles.failed);
        }
        debug!("{:?} {:?}", download.parameter("*Unpack:Password"), download.daemon.option("DestDir"));
        download.set_directory("/new")?;
        download.set_final_dirs(["/a", "/b"])?;
        download.mark_bad();
        Ok(Outcome::ParCheck)
    }

    fn scan(file: &Scan) -> Result<Verdict> {
        info!("{} {} {} {:?}", file.directory.display(), file.priority, file.paused, file.duplicate.mode);
        file.set_name("n")?;
        file.set_category("c")?;
        file.set_priority(-50);
        file.set_top(true);
        file.set_paused(false);
        file.set_dupe_key("k")?;
        file.set_dupe_score(2);
        file.set_dupe_mode(DupeMode::Force);
        Ok(Verdict::Undecided)
    }

    fn queue(download: &Queue) -> Result {
        info!("{:?} {:?}", download.delete_status, download.mark_status);
        download.downloaded().map_or(Ok(()), |downloaded| downloaded.set_directory("/done"))
    }

    fn task(task: &Scheduler) -> Result<(), Box<dyn std::error::Error>> {
        Err(format!("task {}", task.task_id).into())
    }

    fn item(item: &FeedItem) -> Verdict {
        if item.size > Some(10) { Verdict::Accept } else { Verdict::Reject }
    }

    fn count_up(_: &Command) -> Result {
        "x".parse::<u8>().context("Cannot count")?;
        Ok(())
    }

    #[command(name = "Boom")]
    fn explode(_: &Command) {
        panic!("two\nlines");
    }
}

#[test]
fn post_processing() {
    let variables = [
        ("NZBPP_FINALDIR", "/x|/y"),
        ("NZBPP_URL", ""),
        ("NZBPP_HEALTH", "987"),
        ("NZBPP_TOTALSTATUS", "NEWER"),
        ("NZBPP_PARSTATUS", "2"),
        ("NZBPP_UNPACKSTATUS", "4"),
        ("NZBPP_SERVER12_SUCCESSARTICLES", "5"),
        ("NZBPP_SERVER12_FAILEDARTICLES", "6"),
        ("NZBPR__UNPACK_PASSWORD", "pw"),
        ("NZBOP_DESTDIR", "/dst"),
    ];
    let report = variables
        .iter()
        .fold(Test::post_process("/d"), |test, (name, value)| test.variable(name, value))
        .run(EXTENSION);
    assert_eq!(
        report.log,
        [
            r#"[INFO] 1 ["/x", "/y"] None 987 Unknown Success WrongPassword"#,
            "[DETAIL] 12: 5 6",
            r#"[DEBUG] Some("pw") Some("/dst")"#
        ]
    );
    assert_eq!(report.directives, ["DIRECTORY=/new", "FINALDIR=/a|/b", "MARK=BAD"]);
    assert_eq!(report.exit_code, 92);
}

#[test]
fn an_empty_directory_is_never_taken_for_the_current_one() {
    assert_eq!(Test::post_process("").run(EXTENSION).log, ["[ERROR] The daemon did not set NZBPP_DIRECTORY"]);
}

#[test]
fn a_scan_in_either_dialect() {
    for prefix in ["NZBNP", "NZBNA"] {
        let variables = [("FILENAME", "/nzb/a.nzb"), ("PRIORITY", "-5"), ("PAUSED", "1"), ("DUPEMODE", "all")];
        let test = variables
            .iter()
            .fold(Test::default(), |test, (name, value)| test.variable(&format!("{prefix}_{name}"), value));
        let report = test.run(EXTENSION);
        assert_eq!(report.log, ["[INFO] /nzb -5 true All"]);
        assert_eq!(
            report.directives.join(" "),
            "NZBNAME=n CATEGORY=c PRIORITY=-50 TOP=1 PAUSED=0 DUPEKEY=k DUPESCORE=2 DUPEMODE=FORCE"
        );
        assert_eq!(report.exit_code, 95);
    }
}

#[test]
fn only_declared_queue_events_are_handled() {
    let deleted = Test::queue(QueueEvent::NzbDeleted, "/d")
        .variable("NZBNA_DELETESTATUS", "DUPE")
        .variable("NZBNA_MARKSTATUS", "NONE");
    let report = deleted.run(EXTENSION);
    assert_eq!(report.log, [r#"[INFO] Some("DUPE") None"#]);
    assert_eq!((report.exit_code, report.directives.len()), (93, 0));
    assert_eq!(Test::queue(QueueEvent::NzbDownloaded, "/d").run(EXTENSION).directives, ["DIRECTORY=/done"]);

    for event in ["NZB_ADDED", "NZB_TELEPORTED"] {
        let report = deleted.clone().variable("NZBNA_EVENT", event).run(EXTENSION);
        assert_eq!((report.exit_code, report.log.len()), (95, 0));
    }
}

#[test]
fn an_extension_for_items_lets_a_whole_feed_through() {
    assert_eq!(Test::feed_item("a").variable("NZBFP_SIZE", "11").run(EXTENSION).exit_code, 93);
    assert_eq!(Test::feed_item("a").run(EXTENSION).exit_code, 94);
    assert_eq!(Test::feed("/feed.xml").run(EXTENSION).exit_code, 93);
}

#[test]
fn any_error_is_one_line_and_a_failure() {
    for (test, start) in [
        (Test::scheduler().variable("NZBSP_TASKID", "3"), "[ERROR] task 3"),
        (Test::command("CountUp"), "[ERROR] Cannot count: invalid digit"),
        (Test::command("Other"), "[ERROR] This extension has no command \"Other\""),
        (Test::default(), "[ERROR] The environment holds no event"),
    ] {
        let report = test.run(EXTENSION);
        assert!(matches!(&report.log[..], [line] if line.starts_with(start)), "{report:?}");
        assert_eq!(report.exit_code, 94);
    }
}

/// `main` sets the panic hook and reads the environment, so it runs in a second process of this test.
#[test]
fn a_panic_is_one_line_and_a_failure() {
    if std::env::var_os("NZBCP_COMMAND").is_some() {
        std::process::exit(if main() == 94.into() { 94 } else { 0 });
    }
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output = command.arg("a_panic_is_one_line").env("NZBCP_COMMAND", "Boom").output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(stdout.contains("[ERROR] The extension panicked at ") && stdout.ends_with(": two\\nlines\n"), "{stdout}");
    assert_eq!(output.status.code(), Some(94));
}
