//! `db_pre_save`, and its transition and webhook forms.

use nzbox::fylr::{Error, Plugins};
use serde_json::{Value, json};

use super::{entry, fylr_on, plugin, python};
use crate::support::World;

fn object(objecttype: &str, title: &str) -> Value {
    json!({"_objecttype": objecttype, "_mask": "editor", objecttype: {"_id": 4, "title": title}})
}

fn one_step(callback: Value) -> Value {
    json!({"callbacks": {"db_pre_save": {"steps": [{"callback": "only"}], "callbacks": {"only": callback}}}})
}

async fn save(world: &World, manifest: Value, objects: Vec<Value>) -> Result<Vec<Value>, Error> {
    let builder = Plugins::builder()
        .home(&world.home)
        .plugin(plugin(world, manifest))
        .info(json!({"api_url": "http://127.0.0.1:1"}));
    builder.build().unwrap().db_pre_save(objects, json!({"api_user_access_token": "mine"})).await
}

#[tokio::test]
async fn steps_run_in_order_on_the_objects_that_their_filters_match() {
    let append =
        python("for o in sent['objects']: o[o['_objecttype']]['title'] += str(len(sent['objects']))\nanswer = sent");
    let only = |objecttype| json!({"type": "objecttype", "objecttypes": [objecttype]});
    let steps = json!([
        {"callback": "append", "filter": only("photo")},
        {"callback": "crash", "filter": only("film")},
        {"callback": "undeclared"},
        {"callback": "append"},
    ]);
    let manifest = json!({"callbacks": {"db_pre_save": {"steps": steps, "callbacks": {"append": append, "crash": entry("probe", &["exit", "1"])}}}});
    let objects = vec![object("photo", "a"), object("note", "b"), object("photo", "c")];
    let saved = save(&World::new(), manifest, objects).await.unwrap();
    assert_eq!(saved, [object("photo", "a23"), object("note", "b3"), object("photo", "c23")]);
}

#[tokio::test]
async fn objects_are_matched_by_hash_and_only_open_fields_change() {
    let statements = "
first, _, last = sent['objects']
assert sent['info'] == info
first['_comment'] = [first['_mask'], first['_callback_context']['original_mask'], first['_current'], info['api_url'], info['api_user_access_token']]
last.update(_tags=[{'_id': 1}], _uuid='planted', _system_object_id=9, _objecttype='film')
last['photo'] = {'_id': 99, '_version': 7, '_id_parent': 3, '_pool': {'pool': {'_id': 2}}, '_acl': [], 'new': 1, '_nested:photo__keys': [{}]}
answer = {'objects': [last, first]}";
    let mut objects = vec![object("photo", "same"); 3];
    objects[0]["_current"] = object("photo", "stored");
    let saved = save(&World::new(), one_step(python(statements)), objects.clone()).await.unwrap();

    objects[0]["_comment"] = json!(["_all_fields", "editor", object("photo", "stored"), "http://127.0.0.1:1", "mine"]);
    objects[2]["_tags"] = json!([{"_id": 1}]);
    objects[2]["photo"] =
        json!({"_id": 4, "_pool": {"pool": {"_id": 2}}, "_acl": [], "new": 1, "_nested:photo__keys": [{}]});
    assert_eq!(saved, objects);
}

#[tokio::test]
async fn an_answer_that_breaks_the_rules_fails_the_save() {
    let world = World::new();
    let prints = |text| entry("probe.wasm", &["print", text]);
    for (callback, why) in [
        (prints(""), "its answer is empty"),
        (prints("saving...\n{\"objects\": []}"), "not JSON"),
        (prints("[]"), "no list `objects`"),
        (prints(r#"{"objects": [7]}"#), "objects[0] of its answer has no _callback_context.hash"),
        (prints(r#"{"objects": [{"_callback_context": {"hash": "x"}}]}"#), "unknown or used twice"),
        (python("answer = {'objects': sent['objects'] * 2}"), "objects[1] of its answer has the hash"),
        (python("sent['objects'][0]['_mask'] = 'editor'\nanswer = sent"), "_all_fields"),
        (python("del sent['objects'][0]['photo']\nanswer = sent"), "has no map \"photo\""),
        (
            entry("probe", &["print", r#"{"objects": []}"#, "eprint", "oops", "exit", "2"]),
            "demo:only: exit code 2: oops",
        ),
        (entry("probe", &["fill", "99999999999"]), "over 64 MiB"),
    ] {
        let error = save(&world, one_step(callback), vec![object("photo", "a")]).await.unwrap_err();
        assert!(matches!(&error, Error::Failed(message) if message.contains(why)), "{why}: {error}");
    }
    let error = save(&world, json!({}), vec![json!({"_objecttype": "photo"})]).await.unwrap_err();
    assert!(matches!(&error, Error::Invalid(message) if message.contains("objects[0]")), "{error}");
}

#[tokio::test]
async fn a_plugins_own_error_is_passed_on() {
    let (world, own) = (World::new(), json!({"code": "no.title", "err": "no", "params": {"n": 1}, "statuscode": 422}));
    for (printed, code) in [(json!({"error": own}), "0"), (own.clone(), "1")] {
        let callback = entry("probe.wasm", &["print", &printed.to_string(), "exit", code]);
        let error = save(&world, one_step(callback), vec![object("photo", "a")]).await.unwrap_err();
        assert!(
            matches!(&error, Error::Rejected(own) if own.code() == "no.title" && own.message() == Some("no")),
            "{error}"
        );
        assert_eq!(
            json!([error.status().as_u16(), error.to_json()["params"], error.to_json()["realm"]]),
            json!([422, {"n": 1}, "api"])
        );
    }
}

#[test]
fn transitions_and_webhooks_run_from_the_command_line() {
    let world = World::new();
    let comment = |label: &str| {
        python(&format!(
            "sent['objects'][0]['_comment'] = ['{label}', sorted(sent['info']), 'config' in info]\nanswer = sent"
        ))
    };
    plugin(
        &world,
        json!({
            "extensions": {"hooks/check": comment("endpoint")},
            "callbacks": {
                "transition_db_pre_save": {"check": comment("transition")},
                "webhook_db_pre_save": {"check": comment("webhook")},
                "db_pre_save": one_step(entry("probe", &["print", r#"{"error": {"code": "never"}}"#]))["callbacks"]["db_pre_save"],
            },
        }),
    );
    let input =
        json!({"objects": [object("photo", "a")], "info": {"reason": "review", "api_user_access_token": "mine"}});
    let all = ["api_user_access_token", "config", "reason"];
    for (args, expected) in [
        (["transition", "demo:check"], json!(["transition", all, true])),
        (["webhook", "check"], json!(["webhook", all, true])),
        (["webhook", "hooks/check"], json!(["endpoint", ["reason"], true])),
    ] {
        assert_eq!(fylr_on(&world, &args, &input).expect_code(0).json()["objects"][0]["_comment"], expected);
    }
    assert_eq!(fylr_on(&world, &["db-pre-save"], &input["objects"]).expect_code(1).json()["error"]["code"], "never");
    fylr_on(&world, &["transition", "demo:other"], &input).expect_code(2).expect_text("there are check");
    fylr_on(&world, &["db-pre-save"], &json!({"object": []}))
        .expect_code(1)
        .expect_text("input.json: unknown field `object`");
    fylr_on(&world, &["db-pre-save"], &json!({})).expect_code(2).expect_text("needs `objects`");
}
