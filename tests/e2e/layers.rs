//! The order of the modules in `host/src`, which docs/architecture.md gives.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::{entries_below, repository};

type Imports = BTreeMap<String, BTreeSet<String>>;

/// The modules in the manual's table, the highest first.
fn documented_order() -> Vec<String> {
    let page = fs::read_to_string(repository().join("docs/architecture.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Layers")).unwrap();
    section.lines().filter_map(|line| Some(line.strip_prefix("| `")?.split(['/', '.']).next()?.into())).collect()
}

fn code_of(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn first_word(text: &str) -> String {
    text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
}

/// The names that follow `prefix`, such as `crate::`, also in `{a, b::{c}}`.
fn names_after(prefix: &str, code: &str) -> Vec<String> {
    let mut names = Vec::new();
    for rest in code.split(prefix).skip(1) {
        names.push(first_word(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices().take_while(|_| rest.starts_with('{')) {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => names.push(first_word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// What each top-level module uses. A name that `lib.rs` exports counts as the module that it comes from.
fn imports_by_module() -> Imports {
    let source = repository().join("host/src");
    let mut exported_from = BTreeMap::new();
    for statement in code_of(&source.join("lib.rs")).split(';').filter_map(|it| it.trim().strip_prefix("pub use ")) {
        let names = statement.split(|c: char| !c.is_alphanumeric() && c != '_').skip(1);
        exported_from.extend(names.map(|name| (name.to_owned(), first_word(statement))));
    }
    let mut imports = Imports::new();
    for file in entries_below(&source).iter().map(fs::DirEntry::path).filter(|path| path.is_file()) {
        let relative = file.strip_prefix(&source).unwrap();
        let (module, code) = (first_word(relative.to_str().unwrap()), code_of(&file));
        let is_module = |name: &str| source.join(name).is_dir() || source.join(name).with_extension("rs").is_file();
        // A file directly in a module reaches the crate's root with two of these, and its mod.rs with one.
        let climb = "super::".repeat(relative.iter().count() - usize::from(relative.ends_with("mod.rs")));
        let used = [names_after("crate::", &code), names_after(&climb, &code)].concat().into_iter();
        let used =
            used.filter_map(|name| if is_module(&name) { Some(name) } else { exported_from.get(&name).cloned() });
        imports.entry(module.clone()).or_default().extend(used.filter(|used| *used != module));
    }
    imports.retain(|module, _| !["lib", "main"].contains(&module.as_str()));
    imports
}

#[test]
fn each_module_uses_only_those_below_it() {
    let (order, imports) = (documented_order(), imports_by_module());
    assert_eq!(BTreeSet::from_iter(&order), imports.keys().collect(), "the manual's table and host/src differ");
    for (position, module) in order.iter().enumerate() {
        let upwards: Vec<_> = imports[module].iter().filter(|used| order[..position].contains(used)).collect();
        assert!(upwards.is_empty(), "{module} uses {upwards:?}, which is above it in docs/architecture.md");
    }
    assert!(imports["cli"].contains("host") && imports["run"].contains("runtime"), "imports are not being found");
    let known: Vec<_> =
        ["catalog", "manifest", "config"].into_iter().filter(|it| imports["runtime"].contains(*it)).collect();
    assert!(known.is_empty(), "runtime must not know {known:?}");
}

#[test]
fn only_run_sets_a_sandbox_up() {
    let source = repository().join("host/src");
    let sets_up = |code: &str| ["FileSystem::new(", "Network::new("].iter().any(|call| code.contains(call));
    let files = entries_below(&source).into_iter().map(|entry| entry.path());
    let found: Vec<_> = files.filter(|it| it.is_file() && !it.ends_with("tests.rs") && sets_up(&code_of(it))).collect();
    assert_eq!(found, [source.join("run/sandbox.rs")]);
}

#[test]
fn the_command_lines_files_form_no_circle() {
    let mut imports = Imports::new();
    for file in fs::read_dir(repository().join("host/src/cli")).unwrap().map(|entry| entry.unwrap().path()) {
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let used = names_after("super::", &code_of(&file)).into_iter();
        let is_file = |used: &String| file.with_file_name(used).with_extension("rs").exists();
        imports.insert(name, used.map(|used| if is_file(&used) { used } else { "mod".into() }).collect());
    }
    let all = imports.keys().filter(|name| *name != "mod").cloned().collect();
    imports.insert("mod".into(), all);
    // What is left when files that use no other are taken away, again and again, is a circle.
    while let Some(free) = imports.iter().find(|(_, used)| used.iter().all(|it| !imports.contains_key(it))) {
        imports.remove(&free.0.clone());
    }
    assert!(imports.is_empty(), "{imports:?}");
}
