//! The example takes an NZB from the incoming folder through to post-processing.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[test]
fn an_nzb_goes_through_scan_queue_and_post_processing() {
    let root = tempfile::tempdir().unwrap();
    let config = format!(
        "MainDir={}\nDestDir=dst\nNzbDir=nzb\nScriptDir=scripts\nExtensions=All\nNzbDirFileAge=0",
        root.path().display()
    );
    let script = "### NZBGET SCAN/QUEUE/POST-PROCESSING SCRIPT\n### QUEUE EVENTS: NZB_DOWNLOADED\n\
                  echo \"$NZBNP_CATEGORY$NZBNA_EVENT$NZBPP_CATEGORY\"\nexit 93";
    for (name, text) in [("nzbget.conf", config.as_str()), ("scripts/All.sh", script), ("nzb/tv/Show.nzb", "")] {
        fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
        fs::write(root.path().join(name), text).unwrap();
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_daemon"));
    command.arg(root.path().join("nzbget.conf")).env_remove("NZBOX_HOME").stdout(Stdio::piped());
    let mut daemon = command.spawn().unwrap();
    let lines: Vec<_> = BufReader::new(daemon.stdout.take().unwrap()).lines().take(4).map(Result::unwrap).collect();
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
    assert_eq!(lines, ["All: tv", "All: NZB_DOWNLOADED", "All: tv", "Show.nzb: success"]);
}
