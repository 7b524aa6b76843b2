//! Prints the tables in docs/performance.md. Run it with `make bench`.
//!
//! Contenders take turns, so that a change in the machine's load meets them all. Each figure is a median.

mod bare;
mod confined;
mod page;
mod stage;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use nzbox::{Config, Download, Host, QueueEvent};
use stage::Way::*;
use stage::{Stage, Way};

fn main() {
    let args: Vec<_> = std::env::args().collect();
    let stage = Stage::new(Path::new(&args[1]), Path::new(&args[2]));
    let sections: [(_, fn(&Stage)); 6] = [
        ("start", start),
        ("files", files),
        ("copy", copy),
        ("confined", confined::against_native),
        ("page", page::with_growing_history),
        ("growth", growth),
    ];
    for (name, section) in sections {
        if args.len() == 3 || args[3..].iter().any(|wanted| wanted == name) {
            section(&stage);
        }
    }
}

/// Milliseconds for each contender. The first round only warms up.
fn race<T: Copy, const N: usize>(
    rounds: usize,
    contenders: [T; N],
    mut prepare: impl FnMut(T),
    mut run: impl FnMut(T),
) -> [f64; N] {
    let mut times = [(); N].map(|()| Vec::new());
    for round in 0..=rounds {
        for (contender, times) in contenders.iter().zip(&mut times) {
            prepare(*contender);
            let start = Instant::now();
            run(*contender);
            times.extend((round > 0).then(|| start.elapsed().as_secs_f64() * 1e3));
        }
    }
    times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    })
}

fn table(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn start(stage: &Stage) {
    let ways = [Warm, Bare, Native, PythonWarm, Launcher, PythonLauncher, Python];
    let hello = |way: Way| stage.run(way, &[("Job", "Hello")]);
    // Each is timed on a run that follows its own, as in a daemon, and not on caches that Python has just emptied.
    let [warm, bare, native, python_warm, launcher, python_launcher, python] = race(200, ways, hello, hello);
    table(&["Start-up", "nzbox", "Against", "Times as fast"]);
    for (work, ours, against, theirs) in [
        ("Small SDK extension, warm host", warm, "spawning it natively", native),
        ("The same", warm, "Python", python),
        ("The same", warm, "bare wasmtime", bare),
        ("The same through the launcher", launcher, "Python", python),
        ("Small Python script, warm host", python_warm, "native Python", python),
        ("The same through the launcher", python_launcher, "native Python", python),
    ] {
        println!("| {work} | {ours:.2} ms | {against}, {theirs:.2} ms | {:.1} |", theirs / ours);
    }
    println!("\nThe launcher's peak memory is {:.1} MB.", stage.launcher_peak(&[("Job", "Hello")]));
}

fn files(stage: &Stage) {
    table(&["10,000 files", "nzbox", "Native", "Python", "Bare wasmtime", "Times native"]);
    stage.fill(10_000);
    for (work, job) in [
        ("List and stat", "Stat"),
        ("The same with the SDK's `files::list`", "List"),
        ("Rename, undo on", "Rename"),
        ("Delete, undo on", "Delete"),
    ] {
        let only_reads = matches!(job, "Stat" | "List");
        let prepare = |_| {
            if !only_reads {
                stage.fill(10_000);
            }
        };
        // The others have no such call.
        let run = |way| stage.run(way, &[("Job", if only_reads && way != Launcher { "Stat" } else { job })]);
        let [ours, native, python, bare] =
            race(if only_reads { 21 } else { 7 }, [Launcher, Native, Python, Bare], prepare, run);
        let (ratio, times) =
            (ours / native, [ours, native, python, bare].map(|time| format!("{time:.0} ms")).join(" | "));
        println!("| {work} | {times} | {ratio:.2} |");
    }
}

fn copy(stage: &Stage) {
    stage.fill(0);
    stage.add_gibibyte();
    let ways = [(Cp, ""), (Launcher, "Copy"), (PythonLauncher, "Copy"), (Launcher, "Stream"), (Bare, "Stream")];
    let clear = |_| _ = fs::remove_file(stage.download.join("copy"));
    let [cp, ours, python, streamed, bare] = race(5, ways, clear, |(way, job)| stage.run(way, &[("Job", job)]));
    table(&["Copy 1 GiB", "Time", &format!("Times `cp` ({cp:.0} ms)")]);
    for (work, time) in [
        ("The SDK's `files::copy`", ours),
        ("Python's `shutil.copy`", python),
        ("`std::fs::copy`, through the guest", streamed),
        ("The same on bare wasmtime", bare),
    ] {
        println!("| {work} | {time:.0} ms | {:.2} |", time / cp);
    }
}

fn growth(stage: &Stage) {
    table(&["Ten times as many", "Time", "Grows", "Launcher's peak memory", "Grows"]);
    let row = |work: &str, [few, many]: [f64; 2], memory: Option<[f64; 2]>| {
        let memory = memory.map_or(" | ".into(), |[few, many]| format!("{few:.0} to {many:.0} MB | {:.1}", many / few));
        println!("| {work} | {few:.0} to {many:.0} ms | {:.1} | {memory} |", many / few);
    };
    let (rename, files) = ([("Job", "Rename")], [5_000, 50_000]);
    let times = race(3, files, |count| stage.fill(count), |_| stage.run(Launcher, &rename));
    let peak = |count| {
        stage.fill(count);
        stage.launcher_peak(&rename)
    };
    row("Files renamed: 5,000 and 50,000", times, Some(files.map(peak)));

    let logs = ["20000", "200000"].map(|lines| [("Job", "Log"), ("Lines", lines)]);
    let times = race(5, logs, |_| {}, |options| stage.run(Launcher, &options));
    row("Log lines: 20,000 and 200,000", times, Some(logs.map(|options| stage.launcher_peak(&options))));

    row("Confined processes at once: 50 and 500", confined::growth(stage, [50, 500]), None);

    let folders = [100, 1000].map(|count| script_folder(stage, count));
    let list = |folder: &Path| {
        let mut list = Command::new(&stage.nzbox);
        assert!(
            list.args(["list", "--json", "--home"])
                .arg(stage.host.home())
                .arg("--script-dir")
                .arg(folder)
                .output()
                .unwrap()
                .status
                .success()
        );
    };
    row("Extensions listed: 100 and 1,000", race(11, [&*folders[0], &*folders[1]], |_| {}, list), None);
    println!("\nA burst of 100,000 FILE_DOWNLOADED events adds {:.1} MB.", burst(stage, &folders[0]));
}

fn script_folder(stage: &Stage, count: usize) -> std::path::PathBuf {
    let folder = stage.root.path().join(format!("scripts-{count}"));
    let options: String =
        (0..10).map(|number| format!("# Option {number} (yes, no).\n#Option{number}=yes\n\n")).collect();
    fs::create_dir(&folder).unwrap();
    for number in 0..count {
        fs::write(
            folder.join(format!("S{number}.sh")),
            format!("### NZBGET QUEUE SCRIPT\n### OPTIONS\n{options}exit 93\n"),
        )
        .unwrap();
    }
    folder
}

fn burst(stage: &Stage, script_dir: &Path) -> f64 {
    let config = Config::parse("Extensions=S0").unwrap();
    let host = Host::builder().config(config).home(stage.host.home()).script_dir(script_dir).build().unwrap();
    stage.tokio.block_on(async {
        let (queue, before) = (host.queue(|_, _| {}), stage::megabytes("self", "VmRSS:"));
        for number in 0..100_000 {
            queue.notify(QueueEvent::FileDownloaded, &Download::new(number % 10, "Film", &stage.download));
            tokio::task::yield_now().await;
        }
        let growth = stage::megabytes("self", "VmRSS:") - before;
        host.shutdown().await;
        growth
    })
}
