//! The whole way there and back, beside a running NZBGet.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use super::{revert, script, set_up};
use crate::page::Visitor;
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, World, snapshot, wait_for};

fn download(world: &World, nzbget: &Nzbget, name: &str) -> Vec<(std::path::PathBuf, String)> {
    let entry = nzbget.download(name, "", &[("film.mkv", 3000), ("film.nfo", 10)]);
    let statuses = entry["ScriptStatuses"].as_array().unwrap();
    assert!(!statuses.is_empty() && statuses.iter().all(|it| it["Status"] == "SUCCESS"), "{}", nzbget.log());
    Vec::from_iter(snapshot(&world.root.join("dst").join(name), false))
}

fn history(world: &World) -> Vec<Value> {
    let runs = world.nzbox(&["history", "--json"]).finish().json();
    runs.as_array().unwrap().iter().rev().map(|run| json!([run["extension"], run["runtime"], run["denied"]])).collect()
}

#[test]
fn three_kinds_of_extension_leave_the_same_files_in_the_sandbox() {
    let world = crate::python::world();
    fs::create_dir(world.root.join("library")).unwrap();
    let tidy = "os.remove('film.nfo'); open(os.environ['NZBPO_LIBRARYDIR'] + '/index', 'a').write('film\\n')";
    script(&world, "A.py", &format!("#LibraryDir={}", world.path("library")), tidy);
    script(&world, "B.sh", "#Unused=1", "wc -c film.mkv > size; mv film.mkv Film.mkv");
    script(
        &world,
        "C.py",
        "#Unused=1",
        "import subprocess; subprocess.run('cksum Film.mkv > sum', shell=True, check=True)",
    );
    world.configure(&format!("Extensions=A.py, B.sh, C.py\nA.py:LibraryDir={}", world.path("library")));
    let nzbget = Nzbget::start(&world);
    let (natively, config) = (download(&world, &nzbget, "First"), fs::read(&world.config).unwrap());
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("B: it is not sandboxed");

    set_up(&world).expect_text("NZBGet is reloaded. If").expect_text("Sandboxed: 3 of 3");
    assert_eq!(download(&world, &nzbget, "Second"), natively);
    assert_eq!(
        history(&world),
        [json!(["A", "python", []]), json!(["B", "confined", []]), json!(["C", "confined", []])]
    );
    assert_eq!(fs::read_to_string(world.root.join("library/index")).unwrap(), "film\nfilm\n");
    world
        .nzbox(&["doctor"])
        .finish()
        .expect_code(0)
        .expect_text("NZBGet is running, and starts scripts as its config says");
    let visitor = Visitor::sign_in(&world);
    assert!(visitor.get("runs").text().contains("Second"));

    revert(&world).expect_code(0);
    assert_eq!((fs::read(&world.config).unwrap(), world.scripts.join("nzbox").exists()), (config, false));
    assert!(TcpStream::connect(&visitor.address).is_err(), "NZBGet stops the page");
    assert_eq!((download(&world, &nzbget, "Third"), history(&world).len()), (natively, 3));
}

#[test]
fn what_nzbget_saves_meanwhile_is_kept_and_what_it_overwrites_is_noticed() {
    let world = World::new();
    script(&world, "B.sh", "#Unused=1", "true");
    let nzbget = Nzbget::start(&world);
    let stale = nzbget.call("loadconfig");
    set_up(&world);

    nzbget.call_with("saveconfig", json!([stale]));
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("another ShellOverride than its config");
    set_up(&world).expect_text("Sandboxed: 1 of 1");
    world.nzbox(&["doctor"]).finish().expect_code(0);

    let mut options = nzbget.call("loadconfig");
    options.as_array_mut().unwrap().push(json!({"Name": "KeepHistory", "Value": "99"}));
    nzbget.call_with("saveconfig", json!([options]));
    revert(&world).expect_code(0);
    let text = fs::read_to_string(&world.config).unwrap();
    assert!(text.contains("KeepHistory=99") && !text.contains("nzbox") && !text.contains("Task1"), "{text}");
}

#[test]
fn an_nzbget_that_is_post_processing_is_not_reloaded() {
    let world = World::new();
    let started = world.root.join("started");
    script(
        &world,
        "Slow.sh",
        "#Unused=1",
        &format!("touch {started:?}; while test -e {started:?}; do sleep 0.05; done"),
    );
    world.configure("Extensions=Slow.sh");
    let nzbget = Nzbget::start(&world);
    nzbget.begin_download("Film", "", &[("film.mkv", 10)]);
    wait_for("the script", || started.exists().then_some(()));
    let (said, _page) = (set_up(&world), crate::page::serve(&world));
    let visitor = Visitor::sign_in(&world);
    assert!(
        visitor.get("").text().contains("it is not sandboxed")
            && visitor.get("extensions").text().contains("Not sandboxed")
    );
    fs::remove_file(started).unwrap();
    said.expect_text("not reloaded, because it is post-processing").expect_text("once NZBGet is reloaded");
    world
        .nzbox(&["doctor"])
        .finish()
        .expect_code(1)
        .expect_text("Slow: it is not sandboxed")
        .expect_text("Reload NZBGet");
}

#[test]
fn a_script_with_no_ending_and_a_process_task_go_on_working() {
    let world = World::new();
    script(&world, "Plain", "#Unused=1", "touch done");
    let mark = world.root.join("task-has-run");
    let task =
        crate::support::write(world.root.join("task.py"), format!("#!/usr/bin/env python3\nopen({mark:?}, 'w')"));
    fs::set_permissions(&task, world.scripts.join("Plain").metadata().unwrap().permissions()).unwrap();
    world.configure(&format!("Extensions=Plain\nTask1.Time=*\nTask1.Command=Process\nTask1.Param={}", task.display()));
    let said = set_up(&world).expect_text("Plain stays as it is: NZBGet starts a file with no ending");
    let nzbget = Nzbget::start(&world);
    wait_for("the task", || mark.exists().then_some(()));
    assert!(download(&world, &nzbget, "Show").iter().any(|(path, _)| path.ends_with("done")), "{said:?}");
}

#[test]
fn an_old_nzbget_is_not_led_into_its_crash_on_a_path_with_no_dot() {
    let world = World::new();
    world.configure("Task1.Time=3:00\nTask1.Command=Process\nTask1.Param=/bin/sync");
    let original = fs::read(&world.config).unwrap();
    world
        .nzbox(&["setup", "nzbget", "--yes"])
        .finish()
        .expect_code(2)
        .expect_text("would crash when it starts /bin/sync");
    assert_eq!(fs::read(&world.config).unwrap(), original);
}

#[test]
fn an_nzbget_of_another_name_is_reloaded_and_one_that_cannot_be_asked_is_not_trusted() {
    let world = World::new();
    let renamed = world.root.join("downloader");
    std::os::unix::fs::symlink(Command::new("which").arg("nzbget").finish().stdout.trim(), &renamed).unwrap();
    let _nzbget = Nzbget::start_from(&world, &renamed, &[]);
    set_up(&world).expect_text("NZBGet is reloaded. If");
    world.configure("ControlPassword=changed");
    set_up(&world).expect_text("once NZBGet is reloaded");
    (0..2).for_each(|_| _ = revert(&world).expect_code(1).expect_text("need their grants"));
}

#[test]
fn what_nzbgets_command_line_sets_is_not_passed_over() {
    for (option, problem) in
        [("ScriptDir=other", "takes scripts from"), ("ShellOverride=.rb=ruby", "command line sets")]
    {
        let world = World::new();
        fs::create_dir(world.root.join("other")).unwrap();
        let _nzbget = Nzbget::start_from(&world, "nzbget".as_ref(), &["-o", option]);
        world.nzbox(&["setup", "nzbget", "--yes"]).finish().expect_code(2).expect_text(problem);
        world.nzbox(&["doctor"]).finish().expect_code(1).expect_text(problem);
    }
}

#[test]
fn the_page_ends_with_an_nzbget_that_is_killed() {
    let world = World::new();
    set_up(&world);
    let nzbget = Nzbget::start(&world);
    let address = Visitor::sign_in(&world).address;
    drop(nzbget);
    wait_for("the page to end", || TcpStream::connect(&address).err());
    world.nzbox(&["page"]).finish().expect_code(1).expect_text("no page is being served");
}
