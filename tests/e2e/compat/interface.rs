//! No flag, JSON field or route of the release has gone.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::{recorded_for, world_of_release};
use crate::serve::client::{BEARER, Served};
use crate::support::{CommandExt, repository};

/// Each value is a list of words. A field is a JSON pointer, in which `*` stands for any item of a list.
#[derive(Deserialize)]
struct Interface {
    flags: BTreeMap<String, String>,
    commands: BTreeMap<String, String>,
    requests: BTreeMap<String, String>,
    routes: Vec<String>,
    schemas: BTreeMap<String, String>,
}

fn has_field(value: &Value, pointer: &str) -> bool {
    match pointer.split_once("/*") {
        Some((list, rest)) => {
            value.pointer(list).and_then(Value::as_array).is_some_and(|it| it.iter().any(|item| has_field(item, rest)))
        }
        None => value.pointer(pointer).is_some(),
    }
}

#[track_caller]
fn expect_fields(asked: &str, answer: &Value, fields: &str) {
    let gone: Vec<_> = fields.split(' ').filter(|field| !has_field(answer, field)).collect();
    assert!(gone.is_empty(), "{asked} has lost {gone:?}: {answer}");
}

#[test]
fn every_command_has_its_flags_and_fields() {
    let world = world_of_release();
    let Interface { flags, commands, .. } = recorded_for(&world, "interface.json");
    for (command, flags) in flags {
        let help = world.bare_nzbox().args(command.split_whitespace()).arg("--help").finish().expect_code(0).stdout;
        // Only where a flag is listed, and not where another's text mentions it.
        let listed = help.lines().filter(|line| line.len() - line.trim_start().len() <= 6);
        let listed = listed
            .flat_map(|line| line.split([' ', ',']).filter(|it| !it.is_empty()).take_while(|it| it.starts_with('-')));
        let listed: Vec<_> = listed.collect();
        let gone: Vec<_> = flags.split(' ').filter(|flag| !listed.contains(flag)).collect();
        assert!(gone.is_empty(), "nzbox {command} has lost {gone:?}");
    }
    let plugin = repository().join("examples/fylr-plugin");
    for (command, fields) in commands {
        let words: Vec<_> =
            command.split(' ').map(|it| if it == "$PLUGIN" { plugin.to_str().unwrap() } else { it }).collect();
        expect_fields(&command, &world.nzbox(&words).finish().json(), &fields);
    }
}

/// The test of the token shows that each route in the description is served.
#[test]
fn the_server_has_its_routes_and_fields() {
    let world = world_of_release();
    let Interface { requests, routes, schemas, .. } = recorded_for(&world, "interface.json");
    let server = Served::start(&world, &[]);
    for (request, fields) in requests {
        let (line, body) = request.split_at(request.find('{').unwrap_or(request.len()));
        expect_fields(line, &server.send(line.trim(), &[BEARER], body.as_bytes()).expect(200).json(), &fields);
    }
    let described = server.get("/api/v1/openapi.json").json();
    for (method, path) in routes.iter().map(|route| route.split_once(' ').unwrap()) {
        assert!(described["paths"][path][method].is_object(), "{method} {path} has gone");
    }
    for (name, fields) in schemas {
        let fields: Vec<_> = fields.split(' ').map(|field| format!("/properties/{field}")).collect();
        expect_fields(&name, &described["components"]["schemas"][&name], &fields.join(" "));
    }
}
