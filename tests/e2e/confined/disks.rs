//! Confined processes on disks that are small, pooled or can share blocks, and with other names in /etc/hosts.

use std::fs;
use std::io::Write;
use std::path::Path;

use super::network::clients;
use super::writes::{check_changes_through_a_second_name, pattern};
use super::{confined, expect_denial, lines, shell};
use crate::support::disks::{self, Mount, has_own_mounts};
use crate::support::server::Server;
use crate::support::{CommandExt, World, snapshot, write};

const MAPPED: &str = "python3 -c \"import mmap; file = open('big', 'r+b'); mmap.mmap(file.fileno(), 0)[9] = 0\"";

fn small_home(world: &World) -> Mount {
    let home = Mount::disk(&world.home, 8);
    disks::give(&home.path, 0, 0o700);
    home
}

#[test]
fn with_no_room_for_a_copy_the_report_says_what_cannot_be_undone() {
    if !has_own_mounts() {
        return;
    }
    let world = World::with_empty_home();
    world.configure("DiskSpace=0");
    let _home = small_home(&world);
    write(world.download.join("big"), pattern(20_000_000));
    let patch = confined(&world, &shell(&world, "printf X | dd of=big conv=notrunc status=none"), &[]);
    assert_eq!(patch["changes"][0]["reversible"], true);

    (0..30).for_each(|number| _ = write(world.download.join(format!("{number}.mp3")), pattern(1_000_000)));
    let opened =
        "python3 -c \"import glob; [open(it, 'r+b').close() for it in glob.glob('*.mp3') * 9]\"; flock 3 3<> big";
    let report = confined(&world, &shell(&world, opened), &[]);
    assert!(lines(&report).is_empty() && report["changes"][0].is_null() && report["can_undo"] == false, "{report}");

    let report = confined(&world, &shell(&world, MAPPED), &[]);
    assert_eq!((&report["exit_code"], &report["changes"][0]["reversible"]), (&93.into(), &false.into()));
    assert!(lines(&report)[0].contains("(cannot be undone): a process has opened it to write"), "{report}");
    assert_eq!(confined(&world, &shell(&world, &format!("{MAPPED}; kill -9 $$")), &[])["fate"], "partly-rolled-back");
}

#[test]
fn where_files_can_share_blocks_nothing_is_copied() {
    if !has_own_mounts() {
        return;
    }
    let mut world = World::with_empty_home();
    world.configure("DiskSpace=0");
    let (_home, image, disk) = (small_home(&world), world.root.join("image"), world.root.join("disk"));
    fs::File::create(&image).unwrap().set_len(400 << 20).unwrap();
    disks::run("mkfs.xfs", &["-q".as_ref(), &image]);
    let _disk = Mount::image(&image, &disk);
    world.download = disk.join("dst/Film");
    write(world.download.join("big"), pattern(200_000_000));
    let before = snapshot(&world.download, true);
    assert_eq!(confined(&world, &shell(&world, MAPPED), &[])["changes"][0]["reversible"], true);
    let after = snapshot(&world.download, true);
    assert_ne!(after, before);
    for (way, state) in [("undo", &before), ("redo", &after), ("undo", &before)] {
        world.nzbox(&[way]).finish().expect_code(0);
        assert_eq!(&snapshot(&world.download, true), state, "{way}");
    }
}

#[test]
fn in_a_pool_a_file_is_changed_through_its_second_name_while_another_process_writes_it() {
    if !has_own_mounts() {
        return;
    }
    for options in ["", "use_ino", "use_ino,inodecalc=path-hash"] {
        let mut world = World::new();
        let pool = Mount::pool(world.root.join("pool"), options);
        world.download = pool.path.join("Film");
        fs::create_dir(&world.download).unwrap();
        check_changes_through_a_second_name(&world, &pool.below[1].path.join("Film"), !options.ends_with("path-hash"));
    }
}

#[test]
fn a_granted_name_resolves_with_each_c_library() {
    if !has_own_mounts() {
        return;
    }
    let (world, greeter) = (World::new(), Server::tcp(|mut stream| drop(stream.write_all(b"hello"))));
    let hosts = write(world.root.join("hosts"), "127.0.0.1 localhost nas.lan media.example.org\n");
    disks::run("mount", &["--bind".as_ref(), &hosts, Path::new("/etc/hosts")]);
    let grants = ["nas.lan", "*.example.org"].map(|host| format!("--allow-net={host}:{}", greeter.port));
    for client in clients(&world) {
        let script = format!("port={}; for host in media.example.org nas.lan; do {client}; done", greeter.port);
        let report = confined(&world, &shell(&world, &script), &[&grants[0], &grants[1]]);
        assert_eq!(lines(&report).iter().filter(|line| **line == "hello").count(), 1, "{client}: {report}");
        expect_denial(&report, "which leads to the private address 127.0.0.1");
    }
}

#[test]
fn anothers_setuid_program_cannot_be_mapped_for_writing() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let program = disks::give(write(world.download.join("big"), pattern(100)), disks::OTHER_USER, 0o4775);
    expect_denial(&confined(&world, &shell(&world, MAPPED), &[]), "a program with rights of its own");
    assert_eq!(fs::read(program).unwrap(), pattern(100));
}
