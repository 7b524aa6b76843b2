//! The jobs that the benchmark times. `tests/bench/work.py` does the same.

use std::fs;

use nzbox_sdk::{Choice, Options, PostProcess, Result, files, info};

#[derive(Choice)]
enum Job {
    Hello,
    Stat,
    List,
    Rename,
    Delete,
    Copy,
    Stream,
    Log,
}

#[derive(Options)]
struct Settings {
    job: Job,
    lines: u32,
    /// Stay alive at the end, so that memory can be read.
    linger: bool,
}

/// Does one job.
#[nzbox_sdk::extension]
fn work(download: &PostProcess, settings: &Settings) -> Result {
    let folder = &download.directory;
    let names = || fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>();
    match settings.job {
        Job::Hello => {}
        Job::Stat => info!("{} bytes", names()?.iter().map(|file| Ok(file.metadata()?.len())).sum::<Result<u64>>()?),
        Job::List => info!("{} bytes", files::list(folder)?.iter().map(|entry| entry.size).sum::<u64>()),
        Job::Rename => names()?.iter().try_for_each(|file| fs::rename(file, file.with_extension("moved")))?,
        Job::Delete => names()?.iter().try_for_each(fs::remove_file)?,
        Job::Copy => _ = files::copy(folder.join("big"), folder.join("copy"))?,
        Job::Stream => _ = fs::copy(folder.join("big"), folder.join("copy"))?,
        Job::Log => (0..settings.lines).for_each(|line| info!("line {line}")),
    }
    info!("Done with {}", download.name);
    if settings.linger {
        std::thread::sleep(std::time::Duration::from_secs(60));
    }
    download.set_parameter("Done", 1)
}
