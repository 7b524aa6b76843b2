use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use nzbox_sdk::QueueEvent;
use nzbox_sdk::testing::{Report, Test};

use crate::EXTENSION;

/// Runs against a webhook that answers with `status`, and returns the request that it saw.
fn run(test: Test, status: u16) -> (Report, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/secret", listener.local_addr().unwrap());
    let (sender, seen) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let (mut client, mut request) = (BufReader::new(listener.accept().unwrap().0), String::new());
        while !request.ends_with("\r\n\r\n") && client.read_line(&mut request).unwrap() > 0 {}
        let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
        client.by_ref().take(length).read_to_string(&mut request).unwrap();
        sender.send(request).unwrap();
        write!(client.get_mut(), "HTTP/1.1 {status} X\r\ncontent-length: 0\r\n\r\n").unwrap();
    });
    (test.option("Url", url).run(EXTENSION), seen.try_recv().unwrap_or_default())
}

#[test]
fn reports_a_finished_download_as_json() {
    let (report, request) = run(Test::post_process("/dst/Film").option("Token", "t0k"), 204);
    assert_eq!(report.exit_code, 93);
    for part in ["POST /secret ", "Bearer t0k", r#""event":"success""#, r#""text":"Downloaded: Film (SUCCESS/ALL)""#] {
        assert!(request.contains(part), "{part} in {request}");
    }
}

#[test]
fn reports_why_a_download_was_deleted() {
    let deleted = Test::queue(QueueEvent::NzbDeleted, "/dst/Film").variable("NZBNA_DELETESTATUS", "DUPE");
    assert!(run(deleted.option("Format", "text"), 200).1.ends_with("\r\n\r\nDeleted: Film (DUPE)"));
}

#[test]
fn a_name_cannot_ping_a_channel() {
    let added = Test::queue(QueueEvent::NzbAdded, "/dst/<!channel> @everyone");
    assert!(run(added.clone().option("Format", "Slack"), 200).1.contains("&lt;!channel&gt;"));
    assert!(run(added.option("Format", "Discord"), 200).1.contains(r#""allowed_mentions":{"parse":[]}"#));
}

#[test]
fn sends_only_the_chosen_events() {
    let (report, request) = run(Test::post_process("/dst/Film").option("Events", "failure"), 200);
    assert_eq!((report.exit_code, request.as_str()), (95, ""));
    assert_eq!(run(Test::queue(QueueEvent::NzbAdded, "/dst/Film").option("Events", "failure"), 200).1, "");
}

#[test]
fn the_test_button_tells_whether_it_worked() {
    assert_eq!(run(Test::command("Test"), 200).0.exit_code, 93);

    let refused = run(Test::command("Test"), 401).0;
    assert_eq!(refused.exit_code, 94);
    assert!(refused.log[0].ends_with("status 401") && !refused.log[0].contains("secret"));

    assert!(Test::command("Test").run(EXTENSION).log[0].contains("Option Url is empty"));
}
