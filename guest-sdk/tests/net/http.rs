use std::io::ErrorKind;
use std::time::Duration;

use nzbox_sdk::net::{Request, json};

use crate::server::{Server, redirect, reply};

#[test]
fn posts_json_with_the_credentials_in_the_url() {
    let server = Server::start([reply(201, r#"{"ok":true}"#)]);
    let url = server.url("/hook?a=1").replace("//", "//me:secret@");
    let response = Request::post(&url).json(&json!(["é"])).send().unwrap();

    assert_eq!((response.status(), response.header("Content-Length")), (201, Some("11")));
    assert_eq!(response.json().unwrap(), json!({ "ok": true }));
    let request = server.request();
    assert!(request.starts_with("POST /hook?a=1 ") && request.ends_with("\r\n\r\n[\"é\"]"), "{request}");
    assert!(request.contains("authorization: Basic bWU6c2VjcmV0\r\n"), "{request}");
}

#[test]
fn streams_a_body_of_known_or_unknown_length() {
    let server = Server::start([reply(200, ""), reply(200, "")]);
    Request::new("put", &server.url("/")).body_from(&b"frames"[..], Some(6)).send().unwrap();
    assert!(server.request().ends_with("\r\n\r\nframes"));
    Request::new("put", &server.url("/")).body_from(&b"frames"[..], None).send().unwrap();
    assert!(server.request().ends_with("6\r\nframes\r\n0\r\n\r\n"));
}

#[test]
fn credentials_do_not_follow_a_redirect_to_another_origin() {
    let other = Server::start([reply(200, "arrived")]);
    let first = Server::start([redirect(307, "next"), redirect(308, &other.url("/last"))]);
    let request = Request::post(&first.url("/a/b")).basic_auth("me", "x").header("X-Api-Key", "key").body("news");
    assert_eq!(request.send().unwrap().text().unwrap(), "arrived");

    first.request();
    let (second, last) = (first.request(), other.request());
    assert!(second.starts_with("POST /a/next ") && second.contains("authorization") && second.contains("x-api-key"));
    assert!(last.starts_with("POST /last ") && last.ends_with("news"), "{last}");
    assert!(!last.contains("authorization") && !last.contains("x-api-key"), "{last}");
}

#[test]
fn see_other_turns_a_post_into_a_get() {
    let server = Server::start([redirect(303, "/done"), reply(200, "")]);
    Request::post(&server.url("/")).json(&json!(1)).send().unwrap();
    server.request();
    let second = server.request();
    assert!(second.starts_with("GET /done ") && !second.contains("content-"), "{second}");
}

#[test]
fn some_redirects_cannot_be_followed() {
    let server = Server::start(vec![redirect(307, "/again"); 12]);
    let error = Request::post(&server.url("/")).body_from(&b"once"[..], Some(4)).send().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    let error = Request::get(&server.url("/")).send().unwrap_err();
    assert!(error.to_string().ends_with("too many redirects"), "{error}");
}

#[test]
fn a_bad_status_names_the_server_and_not_the_path() {
    let server = Server::start([reply(404, "no such hook\n")]);
    let error = Request::get(&server.url("/secret")).send().unwrap().error_for_status().unwrap_err();
    assert_eq!(error.to_string(), format!("127.0.0.1:{} answered with status 404: no such hook", server.port));
}

#[test]
fn a_stalled_head_or_body_times_out() {
    let server = Server::start([String::new(), "HTTP/1.1 200 X\r\ncontent-length: 9\r\n\r\nhalf".to_owned()]);
    for _ in 0..2 {
        let response = Request::get(&server.url("/")).timeout(Duration::from_millis(300)).send();
        assert_eq!(response.and_then(|response| response.text()).unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

#[test]
fn a_header_cannot_hold_a_line_break() {
    let server = Server::start([reply(200, "")]);
    let error = Request::get(&server.url("/")).header("title", "a\r\nb: c").send().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}
