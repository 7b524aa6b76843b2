use std::fs;

use super::*;

const HEADER: &str = "### NZBGET POST-PROCESSING SCRIPT\n";

fn tree(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, contents) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    root
}

fn names(catalog: &Catalog) -> Vec<&str> {
    catalog.extensions().iter().map(Extension::name).collect()
}

#[test]
fn finds_every_form_in_order() {
    let wasm =
        wat::parse_str(r#"(module (@custom "nzbox-manifest" "{\"name\": \"Box\", \"kind\": \"SCAN\"}"))"#).unwrap();
    let root = tree(&[
        ("one/alpha.sh", HEADER.as_bytes()),
        ("one/Tools/Tidy.py", HEADER.as_bytes()),
        ("one/Tools/helper.py", b"pass"),
        ("one/dir/manifest.json", br#"{"name": "Folder", "main": "run.py", "kind": "QUEUE"}"#),
        ("one/dir/run.py", HEADER.as_bytes()),
        ("two/box.wasm", &wasm),
        ("two/Citrus/main.py", HEADER.as_bytes()),
    ]);
    let folders = ["one", "two"].map(|name| root.path().join(name));
    let catalog = Catalog::discover(&folders, &["tools\\tidy.py".into(), "Gone".into(), "Folder".into()]);
    assert_eq!(names(&catalog), ["Tidy", "Folder", "alpha", "Box", "Citrus"]);
    assert!(catalog.skipped().is_empty(), "{:?}", catalog.skipped());
    assert_eq!(catalog.get("Tools/Tidy.py").unwrap().name(), "Tidy");
    assert_eq!(Extension::load(root.path().join("one/dir/run.py")).unwrap().name(), "Folder");
}

#[test]
fn everything_passed_over_has_a_reason_and_hides_nothing() {
    let root = tree(&[
        ("Good.py", HEADER.as_bytes()),
        ("_Off.py", HEADER.as_bytes()),
        ("README.md", HEADER.as_bytes()),
        ("Good.pyc", format!("\x03\x0d\n{HEADER}").as_bytes()),
        ("again/Good.sh", HEADER.as_bytes()),
        ("bare.wasm", b"\0asm\x01\0\0\0"),
        ("broken/manifest.json", b"{\n\"kind\": }"),
        ("climbs/manifest.json", br#"{"kind": "SCAN", "main": "../Good.py"}"#),
        ("empty/manifest.json", br#"{"kind": "SCAN", "main": "gone.py"}"#),
        ("notes.txt", b"nothing"),
        ("plain.py", b"pass"),
        ("zip/inner/Deep.py", HEADER.as_bytes()),
    ]);
    rustix::fs::mkfifoat(rustix::fs::CWD, root.path().join("pipe.py"), rustix::fs::Mode::RWXU).unwrap();
    let catalog = Catalog::discover(&[root.path().into(), root.path().join("missing")], &[]);
    assert_eq!(names(&catalog), ["Good"]);
    let expected = [
        ("Good.pyc", "no program"),
        ("README.md", "no program"),
        ("_Off.py", "start with . or _"),
        ("again/Good.sh", "already has the name Good"),
        ("bare.wasm", "no embedded manifest"),
        ("broken", "manifest.json:2: not valid JSON"),
        ("climbs", "name a file in this folder"),
        ("empty", "gone.py is not here"),
        ("pipe.py", "not a regular file"),
        ("plain.py", "has no line such as"),
        ("zip/inner/Deep.py", "too deep"),
        ("missing", "cannot list"),
    ];
    assert_eq!(catalog.skipped().len(), expected.len(), "{:#?}", catalog.skipped());
    for (skipped, (path, reason)) in catalog.skipped().iter().zip(expected) {
        assert!(skipped.path.ends_with(path) && skipped.reason.contains(reason), "{skipped:?}");
    }
}

#[test]
fn an_oversized_manifest_is_refused() {
    let root = tree(&[("big/manifest.json", &vec![b' '; (1 << 20) + 1])]);
    assert!(Extension::load(root.path().join("big")).unwrap_err().to_string().contains("larger than 1 MiB"));
}
