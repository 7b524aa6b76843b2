//! A daemon with everything but the downloading: `cargo run -p daemon -- nzbget.conf`.

use nzbox::{Config, Download, Host, Outcome, QueueEvent};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let config = Config::load(std::env::args().nth(1).ok_or("usage: daemon NZBGET_CONF")?)?;
    let destination = std::path::PathBuf::from(config.get("DestDir").unwrap_or_default());
    let host = Host::builder().config(config).on_log(|name, line| println!("{name}: {}", line.text)).build()?;
    let queue = host.queue(|event, chain| println!("{event}: {}", chain.outcome));
    tokio::spawn(host.run_schedule(|report| println!("{}: {}", report.extension, report.outcome)));

    let (mut ids, mut stop) = (1.., std::pin::pin!(tokio::signal::ctrl_c()));
    while tokio::time::timeout(std::time::Duration::from_secs(1), &mut stop).await.is_err() {
        let arrivals = host.scan_incoming().await?.into_iter().filter(|scan| scan.outcome == Outcome::Success);
        for (nzb, id) in arrivals.map(|scan| scan.subject).zip(&mut ids) {
            let mut download = Download::new(id, nzb.name, destination.join(id.to_string()));
            (download.category, download.parameters, download.queued_file) = (nzb.category, nzb.parameters, nzb.file);
            queue.notify(QueueEvent::NzbAdded, &download);

            std::fs::create_dir_all(&download.directory)?; // A real daemon downloads here.

            let download = queue.downloaded(download).await?.subject;
            let done = host.post_process(download).await?;
            println!("{}: {}", done.subject.name, done.outcome);
        }
    }
    host.shutdown().await;
    Ok(())
}
