//! An ordinary user among another's files: the sandbox leaves what native Python leaves, and undo restores it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::warnings;
use crate::python::runtime;
use crate::support::disks::{
    GROUP, Mount, OTHER_USER, USER, add_acl, add_attribute, give, has_own_mounts, shared_folder,
};
use crate::support::{CommandExt, World, attributes, full_snapshot, results, scratch, write};

/// The runtime is built by the test's first process, whose mounts are the machine's own.
fn has_runtime_and_own_mounts() -> bool {
    if !crate::support::disks::is_inside() {
        let (copy, original) = (scratch().join("python-for-user.wasm"), fs::read(runtime()).unwrap());
        if fs::read(&copy).ok().as_ref() != Some(&original) {
            let new = tempfile::NamedTempFile::new_in(scratch()).unwrap();
            fs::set_permissions(write(new.path(), original), std::os::unix::fs::PermissionsExt::from_mode(0o644))
                .unwrap();
            new.persist(copy).unwrap();
        }
    }
    has_own_mounts()
}

/// A library on a disk of its own, in which `prepare` has put files.
struct Scene {
    lib: Mount,
    world: World,
}

impl Scene {
    fn new(prepare: &impl Fn(&Path, &Path)) -> Self {
        let world = World::of_user();
        std::os::unix::fs::symlink(scratch().join("python-for-user.wasm"), world.home.join("nzbox-python.wasm"))
            .unwrap();
        let lib = Mount::disk(world.root.join("lib"), 8);
        std::os::unix::fs::chown(&world.download, None, Some(USER)).unwrap();
        prepare(&world.download, &lib.path);
        Self { lib, world }
    }

    fn run(&self, code: &str, runtime: &str) -> Value {
        let start = "import errno, os, shutil, sys\nD, lib = os.environ['NZBPP_DIRECTORY'], os.environ['NZBPO_LIB']";
        let script = write(
            self.world.scripts.join("Try.py"),
            format!("### NZBGET POST-PROCESSING SCRIPT\n{start}\n{code}\nsys.exit(93)\n"),
        );
        let option = format!("--option=Lib={}", self.lib.path.display());
        let report = self.world.run(&script, &[runtime, "--allow-write", "lib", &option]).finish().json();
        assert_eq!(report["exit_code"], 93, "{:#}", report["log"]);
        report
    }

    fn state(&self) -> [BTreeMap<PathBuf, String>; 2] {
        [&self.world.download, &self.lib.path].map(|root| full_snapshot(root, false, &[]))
    }
}

/// Runs the code both ways, calls `check` with the sandboxed result, and undoes that.
#[track_caller]
fn compare(prepare: impl Fn(&Path, &Path), code: &str, check: impl Fn(&Path, &Path, &Value)) {
    let (native, scene) = (Scene::new(&prepare), Scene::new(&prepare));
    let (before, expected) = (scene.state(), native.run(code, "--native"));
    let report = scene.run(code, "--sandbox");
    assert_eq!((results(&report), scene.state()), (results(&expected), native.state()));
    check(&scene.world.download, &scene.lib.path, &report);
    if report["can_undo"] == true {
        scene.world.nzbox(&["undo"]).finish().expect_code(0);
    }
    assert_eq!(scene.state(), before);
}

fn tagged(path: PathBuf) -> PathBuf {
    add_attribute(&path, "user.origin", b"usenet");
    add_acl(&path, "u:1800:r");
    path
}

#[test]
fn a_file_moved_or_copied_to_a_setgid_folder_takes_its_group_and_keeps_its_attributes() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let prepare = |download: &Path, lib: &Path| {
        for (name, user) in [("film", USER), ("Show/e1", OTHER_USER), ("copied", USER), ("replacing", USER)] {
            std::os::unix::fs::chown(tagged(write(download.join(name), name)), Some(user), Some(user)).unwrap();
        }
        give(tagged(download.join("Show")), USER, 0o775);
        give(write(lib.join("replacing"), "old"), USER, 0o664);
    };
    let code = "for name in 'film', 'Show', 'replacing': shutil.move(f'{D}/{name}', f'{lib}/{name}')\nshutil.copy2(D + '/copied', lib)";
    compare(prepare, code, |_, lib, _| {
        for name in ["film", "Show/e1", "copied", "replacing"] {
            assert_eq!(
                (lib.join(name).metadata().unwrap().gid(), attributes(&lib.join(name)).len()),
                (GROUP, 2),
                "{name}"
            );
        }
    });
}

#[test]
fn a_large_file_that_is_emptied_keeps_its_owner_acl_and_attributes() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let prepare = |_: &Path, lib: &Path| {
        for (name, user) in [("theirs", OTHER_USER), ("ours", USER)] {
            tagged(give(write(lib.join(name), vec![7; 2 << 20]), user, 0o664));
        }
    };
    compare(prepare, "for name in 'theirs', 'ours': open(f'{lib}/{name}', 'w').write('short')", |_, lib, _| {
        assert_eq!(
            (lib.join("theirs").metadata().unwrap().uid(), attributes(&lib.join("theirs")).len()),
            (OTHER_USER, 2)
        );
    });
}

#[test]
fn a_removed_folder_comes_back_with_its_owner_mode_and_default_acl() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let prepare = |_: &Path, lib: &Path| {
        for (name, user) in [("Show", OTHER_USER), ("Show/S1", USER), ("Show/S1/extras", OTHER_USER)] {
            add_acl(&tagged(shared_folder(lib.join(name), user)), &format!("d:u:{user}:rwx"));
            give(write(lib.join(name).join("file"), name), OTHER_USER, 0o640);
        }
    };
    compare(prepare, "shutil.rmtree(lib + '/Show')", |_, lib, _| assert!(!lib.join("Show").exists()));
}

#[test]
fn the_umask_is_the_daemons_and_a_default_acl_overrules_it() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let code = "mask = os.umask(0); os.umask(mask); print('=', oct(mask)); open(D + '/usual', 'w').close()\n\
        os.umask(0o077)\n\
        for folder in D, lib: open(folder + '/private', 'w').close(); os.mkdir(folder + '/folder', 0o770)";
    compare(
        |_, lib| add_acl(lib, "d:g:1600:rwx"),
        code,
        |download, _, report| {
            assert_eq!(
                (results(report), download.join("usual").metadata().unwrap().mode() & 0o777),
                (vec!["0o2"], 0o664)
            );
        },
    );
}

#[test]
fn nothing_is_possible_that_is_not_possible_natively() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let prepare = |download: &Path, lib: &Path| {
        give(write(download.join("ours"), "ours"), USER, 0o664);
        give(write(lib.join("read-only"), "theirs"), OTHER_USER, 0o644);
        give(write(lib.join("writable"), "theirs"), OTHER_USER, 0o664);
        give(write(lib.join("drop-box"), "theirs"), OTHER_USER, 0o620);
        // Its other name is out of reach, so that a change would mean a copy, which would be this user's.
        fs::hard_link(
            give(write(download.join("linked"), "theirs"), OTHER_USER, 0o644),
            download.with_file_name("seed"),
        )
        .unwrap();
    };
    let code = "for attempt in [
    lambda: shutil.copy(D + '/ours', lib + '/read-only'),
    lambda: os.chmod(lib + '/writable', 0o664),
    lambda: os.utime(lib + '/writable', (1, 1)),
    lambda: os.utime(lib + '/writable'),
    lambda: open(lib + '/drop-box', 'a').write('!'),
    lambda: open(lib + '/drop-box', 'r+'),
    lambda: os.chmod(D + '/linked', 0o666),
    lambda: os.utime(D + '/linked', (1, 1)),
    lambda: os.utime(D + '/linked'),
    lambda: shutil.copy(D + '/ours', D + '/linked'),
]:
    try: attempt(); print('= ok')
    except OSError as error: print('=', errno.errorcode[error.errno])";
    compare(prepare, code, |_, _, report| assert_eq!(results(report).iter().filter(|it| **it == "ok").count(), 2));
}

#[test]
fn a_write_to_a_full_disk_says_so() {
    if !has_runtime_and_own_mounts() {
        return;
    }
    let code = "for write in [
    lambda: open(lib + '/x', 'w').write('x' * 9_000_000),
    lambda: open(lib + '/y', 'wb', buffering=0).write(b'x'),
    lambda: os.write(os.open(lib + '/x', os.O_WRONLY | os.O_APPEND), b'x' * 9999),
]:
    try: write()
    except OSError as error: print('=', errno.errorcode[error.errno])
os.remove(lib + '/x'); open(lib + '/z', 'w').write('there is room again')";
    compare(
        |_, _| {},
        code,
        |_, _, report| {
            assert_eq!(json!(results(report)), json!(["ENOSPC", "ENOSPC", "ENOSPC"]));
            assert!(warnings(report).contains("No space left on device"));
        },
    );
}

#[test]
fn a_user_changes_only_the_group_of_their_own_files_and_it_is_taken_back() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let pool = Mount::pool(world.root.join("pool"), "");
    for folder in [world.root.join("library"), pool.path.join("library")].map(|it| shared_folder(it, USER)) {
        let [own, foreign, others] = [("own", USER), ("foreign", USER), ("others", OTHER_USER)]
            .map(|(name, user)| give(write(folder.join(name), name), user, 0o666));
        std::os::unix::fs::chown(&own, None, Some(USER))
            .and_then(|()| std::os::unix::fs::chown(&foreign, None, Some(77)))
            .unwrap();
        let groups = || [&own, &foreign, &others].map(|file| file.metadata().unwrap().gid());
        let (grant, group, before) = (["--allow-write", folder.to_str().unwrap()], GROUP.to_string(), groups());
        let mut steps = json!([
            ["chown", own, "", group],
            ["chown", own, OTHER_USER.to_string(), ""],
            ["chown", own, "", "77"],
            ["chown", others, "", USER.to_string()],
        ]);
        let refused = "error PermissionDenied";
        let dry = world.probe(steps.clone(), &[&grant[..], &["--dry-run"]].concat());
        assert_eq!((results(&dry), groups()), (vec!["ok", refused, refused, refused], before));

        steps.as_array_mut().unwrap().push(json!(["spin"]));
        let stopped = world.probe(steps, &[&grant[..], &["--timeout", "1"]].concat());
        assert_eq!((results(&stopped), &stopped["fate"], groups()), (results(&dry), &json!("rolled-back"), before));

        world.probe(json!([["chown", own, "", group], ["chown", foreign, "", group]]), &grant);
        assert_eq!(groups(), [GROUP, GROUP, before[2]]);
        world.nzbox(&["undo"]).finish().expect_text("could not be given back to 1500:77");
        assert_eq!(groups(), [USER, GROUP, before[2]]);
    }
}

#[test]
fn a_disk_that_takes_only_a_part_of_an_owner_blocks_no_undo_and_setuid_keeps_its_owner() {
    if !has_own_mounts() {
        return;
    }
    let world = World::new();
    let share = Mount::bindfs(world.root.join("share"), "--chgrp-ignore");
    let [file, junk, program] =
        ["file", "junk", "program"].map(|name| write(share.path.join("library").join(name), name));
    give(&program, 0, 0o4755);
    let steps = json!([["chown", file, "5", "6"], ["remove", junk], ["chown", program, "5", ""]]);
    let report = world.probe(steps, &["--allow-write", &world.path("share/library")]);
    assert_eq!((results(&report), file.metadata().unwrap().uid()), (vec!["ok", "ok", "error PermissionDenied"], 5));
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!([file, junk, program].map(|it| it.metadata().unwrap().uid()), [0; 3]);
}
