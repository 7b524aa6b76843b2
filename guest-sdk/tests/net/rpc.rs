use nzbox_sdk::net::json;
use nzbox_sdk::testing::Test;
use nzbox_sdk::{Result, Scheduler, info};

use crate::server::{Server, reply};

#[nzbox_sdk::extension]
fn list(task: &Scheduler) -> Result {
    info!("{}", task.daemon.call("listgroups", json!([0]))?);
    Ok(())
}

fn daemon_at(server: &Server) -> Test {
    Test::scheduler()
        .variable("NZBOP_CONTROLIP", "0.0.0.0")
        .variable("NZBOP_CONTROLPORT", server.port.to_string())
        .variable("NZBOP_CONTROLUSERNAME", "me")
        .variable("NZBOP_CONTROLPASSWORD", "#@!")
}

#[test]
fn sends_the_keys_in_the_order_that_nzbget_needs() {
    let server = Server::start([reply(200, r#"{"version":"1.1","result":[7]}"#)]);
    assert_eq!(daemon_at(&server).run(EXTENSION).log, ["[INFO] [7]"]);
    let request = server.request();
    assert!(request.starts_with("POST /jsonrpc ") && request.contains("Basic bWU6I0Ah\r\n"), "{request}");
    assert!(request.ends_with(r#"{"id":1,"method":"listgroups","params":[0]}"#), "{request}");
}

#[test]
fn a_fault_or_a_missing_address_is_an_error() {
    let server = Server::start([reply(200, r#"{"error":{"code":1,"message":"Invalid procedure"}}"#)]);
    assert_eq!(daemon_at(&server).run(EXTENSION).log, ["[ERROR] The RPC call listgroups failed: Invalid procedure"]);
    assert!(Test::scheduler().run(EXTENSION).log[0].ends_with("--allow-rpc listgroups"));
}
