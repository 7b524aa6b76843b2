//! The queue coordinator.

use std::sync::{Arc, Mutex};

use nzbox::QueueEvent::*;
use nzbox::*;
use serde_json::json;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{BUILDS, host, transcript, world_with};
use crate::support::server::{Server, response};
use crate::support::{Probe, World};

fn download(world: &World, id: u32) -> Download {
    Download::new(id, "Film", &world.download)
}

fn start(host: &Host) -> (Queue, UnboundedReceiver<String>) {
    let (results, received) = unbounded_channel();
    (host.queue(move |_, chain| _ = results.send(transcript(&chain.reports).join(", "))), received)
}

/// All that has been handed in so far. The test's runtime has one thread, so none of it starts before this.
async fn drain(queue: &Queue, results: &mut UnboundedReceiver<String>) -> Vec<String> {
    let mut all = Vec::new();
    while queue.waiting() > 0 || all.is_empty() {
        let expected = all.len() + queue.waiting().max(1);
        while all.len() < expected {
            all.push(results.recv().await.unwrap());
        }
    }
    all
}

#[tokio::test]
async fn events_wait_by_urgency_and_pointless_ones_are_dropped() {
    for build in BUILDS {
        let world = world_with(build, "QUEUE", &[("A", json!([["var", "NZBNA_NZBID"], ["var", "NZBNA_EVENT"]]))]);
        let (queue, mut results) = start(&host(&world, Dialect::Nzbget));
        let (mut deleted, mut bad) = (download(&world, 2), download(&world, 3));
        for id in 1..=3 {
            [NzbAdded, FileDownloaded, FileDownloaded, NzbNamed, UrlCompleted]
                .iter()
                .for_each(|it| queue.notify(*it, &download(&world, id)));
        }
        (deleted.delete_status, bad.mark) = (DeleteStatus::Manual, Mark::Bad);
        [NzbMarked, NzbDeleted, NzbAdded].iter().for_each(|event| queue.notify(*event, &deleted));
        [NzbMarked, NzbDeleted].iter().for_each(|event| queue.notify(*event, &bad));
        let expected = [
            "2 NZB_DELETED",
            "1 NZB_NAMED",
            "1 NZB_ADDED",
            "2 NZB_MARKED",
            "3 NZB_MARKED",
            "1 URL_COMPLETED",
            "1 FILE_DOWNLOADED",
        ];
        assert_eq!(drain(&queue, &mut results).await, expected.map(|line| format!("A {line}")));
    }
}

#[tokio::test]
async fn nzb_downloaded_is_waited_for_and_sets_the_final_folder() {
    for build in BUILDS {
        let world = world_with(build, "QUEUE", &[("A", json!([])), ("B", json!([["var", "NZBPR_X"]]))]);
        let folder = world.download.join("final");
        world.configure(&format!(
            "A:Steps={}",
            json!([["print", format!("[NZB] DIRECTORY={}\n[NZB] NZBPR_x=1", folder.display())]])
        ));
        let (queue, mut results) = start(&host(&world, Dialect::Nzbget));
        queue.notify(FileDownloaded, &download(&world, 1));
        let chain = queue.downloaded(download(&world, 1)).await.unwrap();
        assert_eq!(
            (transcript(&chain.reports), chain.subject.final_dirs),
            (vec!["A".into(), "B 1".into()], vec![folder])
        );
        assert_eq!(
            (chain.subject.directory, queue.waiting(), results.try_recv().is_err()),
            (world.download.clone(), 0, true)
        );
    }
}

#[tokio::test]
async fn a_bad_mark_ends_the_chain_and_drops_what_waits() {
    let world = world_with(
        Probe::Sandboxed,
        "QUEUE",
        &[("A", json!([["var", "NZBNA_NZBID"], ["print", "[NZB] MARK=BAD"]])), ("B", json!([]))],
    );
    let (queue, mut results) = start(&host(&world, Dialect::Nzbget));
    for (event, id) in [(NzbAdded, 1), (FileDownloaded, 1), (FileDownloaded, 2)] {
        queue.notify(event, &download(&world, id));
    }
    assert_eq!([results.recv().await.unwrap(), results.recv().await.unwrap()], ["A 1", "A 2"]);
}

#[tokio::test]
async fn file_events_are_merged_thinned_and_filtered() {
    for (config, events, expected) in [
        ("EventInterval=0", "", [1, 1]),
        ("EventInterval=3600", "", [1, 0]),
        ("EventInterval=-1", "", [0, 0]),
        ("", "NZB_ADDED", [0, 0]),
    ] {
        let world = World::new();
        world.add_probe(Probe::Native, "A", json!([]), json!({"kind": "QUEUE", "queueEvents": events}));
        world.configure(&format!("Extensions=A\n{config}"));
        let ((queue, mut results), download) = (start(&host(&world, Dialect::Nzbget)), download(&world, 1));
        for waiting in expected {
            (0..if config.ends_with("=0") { 100_000 } else { 100 })
                .for_each(|_| queue.notify(FileDownloaded, &download));
            assert_eq!(queue.waiting(), waiting, "{config}{events}");
            if waiting > 0 {
                drain(&queue, &mut results).await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_runs_at_a_time_and_may_call_back_into_its_daemon() {
    for build in BUILDS {
        let world = world_with(build, "QUEUE/SCAN", &[("A", json!([]))]);
        let (daemon_side, runtime) =
            (Arc::new(Mutex::new(None::<(Host, Queue, Download)>)), tokio::runtime::Handle::current());
        let state = daemon_side.clone();
        // As an RPC `append` would: scan a file, reload, and hand in another queue event, all before replying.
        let daemon = Server::http(None, move |_| {
            let first_call = state.lock().unwrap().take();
            if let Some((host, queue, download)) = first_call {
                runtime.block_on(host.scan(ScanFile::new(&download.directory)).into_future()).unwrap();
                runtime.block_on(host.reload(None).into_future()).unwrap();
                queue.notify(NzbAdded, &download);
                return response("200 OK", &queue.waiting().to_string());
            }
            response("200 OK", "")
        });
        let world_steps = json!([["daemon", "/jsonrpc/append"]]);
        world.configure(&format!("ControlIP=127.0.0.1\nControlPort={}\nA:Steps={world_steps}", daemon.port));
        let host = host(&world, Dialect::Nzbget);
        host.edit_grants("A", |grants| _ = grants.allow(Capability::Rpc, "append")).unwrap();
        let (queue, mut results) = start(&host);
        *daemon_side.lock().unwrap() = Some((host.clone(), queue.clone(), download(&world, 2)));

        let chain = queue.downloaded(download(&world, 1)).await.unwrap();
        assert_eq!(transcript(&chain.reports), ["A 200 1"], "the second event waited for the first");
        assert_eq!(results.recv().await.unwrap(), "A 200");
    }
}
