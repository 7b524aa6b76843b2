//! `export` and `export_transport`.

use serde_json::{Value, json};

use super::{entry, fylr_on, plugin, python};
use crate::support::World;

fn export(procedure: &str) -> Value {
    let file = |path| json!({"path": path, "size": 5, "export_file_internal": {"path": path, "file_id": 1}});
    let own = json!({"_id": 3, "produce_options": {"plugin": format!("demo:{procedure}")}});
    json!({"export": own, "_log": ["fylr's own"], "_files": [file("a.jpg"), file("data.xml")]})
}

#[test]
fn an_export_is_read_back_and_its_added_files_are_produced_on_request() {
    let statements = "
answer = sent['export']
assert 'export' not in info
if info['plugin_action']:
    answer = [info['plugin_action'], [file['path'] for file in answer['_files']]]
else:
    answer['_files'][0]['size'] = 999
    answer['_files'][1]['export_file_internal']['hidden'] = True
    answer['_files'].append({'export_file_internal': {'path': 'list.json', 'plugin_action': 'list'}})
    answer.update(_state='done', _plugin_log=['listed'], _log=['planted'])";
    let world = World::new();
    plugin(&world, json!({"callbacks": {"export": {"list": python(statements)}}}));
    let done = fylr_on(&world, &["export"], &json!({"export": export("list")})).expect_code(0).json();
    let summary = json!(["state", "event", "log", "files"].map(|key| &done[key]));
    assert_eq!(summary, json!(["done", "EXPORT_FINISH", ["listed"], ["a.jpg", "list.json"]]));
    assert_eq!(json!([done["export"]["_files"][0]["size"], done["export"]["_log"]]), json!([5, ["fylr's own"]]));

    let file = |path| fylr_on(&world, &["export-file", path], &done);
    assert_eq!(file("list.json").expect_code(0).json(), json!(["list", ["a.jpg", "data.xml", "list.json"]]));
    file("data.xml").expect_code(2).expect_text("no visible file");
    file("a.jpg").expect_code(2).expect_text("no plugin_action");
}

#[test]
fn without_stdin_the_export_comes_in_the_argument() {
    let (world, mut dump) = (World::new(), entry("probe.wasm", &["print", "%info.json%"]));
    dump["exec"]["commands"][0]["stdin"] = Value::Null;
    dump["plugin_user"] = json!({"base_config": "user.api_user"});
    plugin(&world, json!({"callbacks": {"export": {"dump": dump}}}));
    let mut sent = export("dump");
    sent["_files"][0]["export_file_internal"]["plugin_action"] = "make".into();
    let input = json!({"export": sent, "info": {"api_url": "http://127.0.0.1:1", "api_user_access_token": "mine"}});
    let got = fylr_on(&world, &["export-file", "a.jpg"], &input).expect_code(0).json();
    assert_eq!(
        json!([got["export"], got["plugin_action"], got["info"]["config"]["system"]]),
        json!([sent, "make", {"config": {}}])
    );
    for token in
        ["/plugin_user_access_token", "/api_user_access_token", "/info/api_user_access_token", "/api_callback/token"]
    {
        assert_eq!(got.pointer(token), Some(&json!("mine")), "{token}");
    }
}

#[test]
fn each_state_has_its_event_and_anything_else_is_an_error() {
    let world = World::new();
    for (changes, code, text) in [
        (json!({"_state": "done_with_warning"}), 0, "\"state\": \"done_with_warnings\""),
        (json!({"_state": "done_with_warnings"}), 0, "EXPORT_FINISH"),
        (json!({"_state": "failed"}), 1, "EXPORT_FAILED"),
        (json!({"_state": "processing"}), 1, "must be done, done_with_warnings or failed"),
        (json!({"_state": "done", "_plugin_log": "text"}), 1, "list of texts"),
        (json!({"_state": "done", "export": {"_id": 4}}), 1, "same export._id"),
        (json!({"_state": "done", "_files": [7]}), 1, "export_file_internal.path"),
    ] {
        let mut answer = export("fixed");
        answer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        plugin(&world, json!({"callbacks": {"export": {"fixed": entry("probe", &["print", &answer.to_string()])}}}));
        fylr_on(&world, &["export"], &json!({"export": export("fixed")})).expect_code(code).expect_text(text);
    }
    fylr_on(&world, &["export"], &json!({"export": {}})).expect_code(2).expect_text("produce_options.plugin");
}

#[test]
fn a_transport_gets_its_options_and_reports_back() {
    let statements = "
options = info['transport']['options']
print('logging in with', options['pw:login'], file=sys.stderr)
answer = {'_state': 'done', '_transport_log': [options['to'], options['pw:login'], sent['export']['_files'][0]['path']]}";
    let (world, failing) = (World::new(), json!({"_state": "failed", "_transport_log": ["no room"]}).to_string());
    plugin(
        &world,
        json!({"callbacks": {"export_transport": {"send": python(statements), "fail": entry("probe", &["print", &failing, "exit", "1"])}}}),
    );
    let send = |name: &str| {
        let transport = json!({"plugin": name, "options": {"to": "shelf", "pw:login": "hunter22"}});
        fylr_on(&world, &["export-transport"], &json!({"export": export(""), "transport": transport}))
    };
    let sent = send("demo:send").expect_code(0).expect_text("logging in with ********");
    assert_eq!(
        sent.json(),
        json!({"state": "done", "event": "EXPORT_TRANSPORT_FINISH", "log": ["shelf", "********", "a.jpg"]})
    );
    assert_eq!(
        send("demo:fail").expect_code(1).json(),
        json!({"state": "failed", "event": "EXPORT_TRANSPORT_FAILED", "log": ["no room"]})
    );
}

#[test]
fn an_export_that_is_too_large_for_an_argument_is_told_to_use_stdin() {
    let (world, mut by_argument) = (World::new(), entry("probe", &["print", "%info.json%"]));
    by_argument["exec"]["commands"][0]["stdin"].take();
    plugin(&world, json!({"callbacks": {"export": {"big": by_argument}}}));
    let mut large = export("big");
    large["_files"] = (0..2000).map(|number| json!({"path": format!("{number:0100}")})).collect();
    fylr_on(&world, &["export"], &json!({"export": large})).expect_code(1).expect_text("`stdin: {type: body}`");
}
