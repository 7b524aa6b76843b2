//! The rules of the incoming folder.

use nzbox::{Dialect, Outcome};
use serde_json::json;

use super::{BUILDS, host, transcript, world_with};
use crate::support::{snapshot, write};

#[tokio::test]
async fn each_file_is_offered_once_and_renamed_without_overwriting() {
    for build in BUILDS {
        let world = world_with(build, "SCAN", &[("A", json!([["var", "NZBNP_CATEGORY"], ["var", "NZBNP_NZBNAME"]]))]);
        world.configure("NzbDirFileAge=0");
        let incoming = world.root.join("nzb");
        for name in [
            ".hidden.nzb",
            ".dot/a.nzb",
            "a.NZB",
            "a.NZB.queued",
            "b.nzb.error",
            "done.nzb_processed",
            "tv/hd/c.nzb",
            "x.zip",
            "x.zip.processed",
        ] {
            write(incoming.join(name), name);
        }
        let host = host(&world, Dialect::Nzbget);
        let arrivals = host.scan_incoming().await.unwrap();
        let summary =
            arrivals.iter().map(|it| format!("{} {} {:?}", it.subject.name, it.outcome, transcript(&it.reports)));
        assert_eq!(
            summary.collect::<Vec<_>>(),
            [
                r#"a.NZB success ["A  a.NZB"]"#,
                "done.nzb success []",
                r#"c.nzb success ["A tv/hd c.nzb"]"#,
                r#"x.zip failure ["A  x.zip"]"#
            ]
        );
        assert_eq!(arrivals[0].subject.file, incoming.join("a.NZB.2.queued"));
        assert!(
            ["done.nzb.queued", "tv/hd/c.nzb.queued", "x.zip.2.processed"]
                .iter()
                .all(|name| incoming.join(name).exists())
        );

        let after = snapshot(&incoming, true);
        assert!(host.scan_incoming().await.unwrap().is_empty());
        assert_eq!(snapshot(&incoming, true), after);
    }
}

#[tokio::test]
async fn a_file_waits_until_it_has_stopped_changing_and_a_rejected_one_is_an_error() {
    let world = world_with(BUILDS[0], "SCAN", &[("A", json!([["exit", 94]]))]);
    let file = write(world.root.join("nzb/a.nzb"), "");
    // A copy in progress may carry an old modification time.
    std::fs::File::open(&file).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    assert!(host(&world, Dialect::Bergamot).scan_incoming().await.unwrap().is_empty());

    world.configure("NzbDirFileAge=0");
    let arrivals = host(&world, Dialect::Bergamot).scan_incoming().await.unwrap();
    assert_eq!(
        (arrivals[0].outcome, &arrivals[0].subject.file),
        (Outcome::Failure, &file.with_added_extension("error"))
    );
}
