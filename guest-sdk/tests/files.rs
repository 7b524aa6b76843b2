//! The native side of the file operations.

use std::fs;
use std::io::ErrorKind;

use nzbox_sdk::files;

#[test]
fn a_move_never_overwrites_and_a_copy_does() {
    let root = tempfile::tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| root.path().join(name));
    fs::write(&a, "new").unwrap();
    fs::write(&b, "old").unwrap();
    files::set_mode(&a, 0o600).unwrap();

    assert_eq!(files::move_path(&a, &b).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::read_to_string(&b).unwrap(), "old");
    files::move_path(&a, &c).unwrap();
    assert!(!a.exists());

    assert_eq!(files::copy(&c, &c).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(files::copy(&c, &b).unwrap(), 3);
    assert_eq!((fs::read_to_string(&b).unwrap().as_str(), files::mode(&b).unwrap()), ("new", 0o600));
}

#[test]
fn a_list_is_sorted_and_follows_no_link() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("c"), "four").unwrap();
    fs::create_dir(root.path().join("b")).unwrap();
    std::os::unix::fs::symlink("c", root.path().join("a")).unwrap();
    let list = files::list(root.path()).unwrap();
    let kinds: Vec<_> = list.iter().map(|entry| entry.kind).collect();
    assert_eq!(kinds, [files::Kind::Link, files::Kind::Folder, files::Kind::File]);
    assert_eq!((&list[2].path, list[2].size), (&root.path().join("c"), 4));
}

#[test]
fn a_relative_path_is_refused_as_in_the_sandbox() {
    assert_eq!(files::mode("Cargo.toml").unwrap_err().kind(), ErrorKind::InvalidInput);
}
