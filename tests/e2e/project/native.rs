//! Cases for extensions that run as child processes.

use super::case;
use crate::support::{CommandExt, World, write};

const CALLS_THE_DAEMON: &str = r#"
import json, os, sys, urllib.request, xmlrpc.client
address = "%s:%s" % (os.environ["NZBOP_CONTROLIP"], os.environ["NZBOP_CONTROLPORT"])
daemon = xmlrpc.client.ServerProxy("http://user:word@%s/xmlrpc" % address)
print(daemon.listgroups(0))
try:
    daemon.listgroups(0)
except xmlrpc.client.Fault as fault:
    print(fault.faultString)
several = xmlrpc.client.MultiCall(daemon)
several.version(), several.version()
print(list(several()))
reply = urllib.request.urlopen("http://%s/user:word/jsonrpc/status" % address).read().decode()
print(json.loads(reply)["result"], '"Paused" : true' in reply.splitlines())
sys.exit(93)
"#;

#[test]
fn a_script_is_tested_with_a_warning() {
    let world = World::new();
    write(world.root.join("move.sh"), "cd \"$NZBPP_DIRECTORY\"; mv a \"$NZBPO_TO\"; echo \"in $PWD\"; exit 93");
    let expect = "[expect]\noutcome = 'success'\nlog = ['[INFO] in ${DestDir}/Download']\n[expect.files]\n'./' = {}\n'${NzbDir}/b' = 'x'";
    case(&world, "case", format!("post = {{}}\nfiles.a = 'x'\noptions.To = '${{NzbDir}}/b'\n{expect}"));
    world.nzbox(&["test", "move.sh"]).finish().expect_code(0).expect_text("native and not sandboxed");

    case(&world, "case", "post = {}\n[[http]]\nurl = 'http://a.example/'");
    world.nzbox(&["test", "move.sh"]).finish().expect_code(1).expect_text("[[http]] needs the sandbox");
}

#[test]
fn a_script_that_hangs_is_stopped() {
    let world = World::new();
    write(world.root.join("hang.sh"), "exec sleep 1000");
    case(&world, "case", "post = {}\nlimits.timeout = 1\nexpect.outcome = 'success'");
    world.nzbox(&["test", "hang.sh"]).finish().expect_code(1).expect_text("time limit");
}

#[test]
fn python_leaves_the_sandbox_only_when_told_to() {
    let (world, script) = (World::new(), "import os, sys\nopen(os.environ['NZBPO_FILE'], 'w')\nsys.exit(93)");
    let outside = world.root.join("outside");
    write(world.root.join("write.py"), script);
    case(&world, "case", format!("post = {{}}\noptions.File = '{}'\nexpect.outcome = 'success'", outside.display()));
    world.nzbox(&["test", "write.py"]).finish().expect_code(1);
    assert!(!outside.exists());
    world.nzbox(&["test", "write.py", "--native"]).finish().expect_code(0).expect_text("not sandboxed");
    assert!(outside.exists());
}

#[test]
fn canned_rpc_is_answered_in_xml_and_json() {
    let world = World::new();
    write(world.root.join("rpc.py"), CALLS_THE_DAEMON);
    let text = r#"
        scheduler = {}
        rpc = [
            { method = "listgroups", result = [{ DestDir = "${DestDir}/a <&> b", NZBID = 7 }] },
            { method = "listgroups", error = "Busy" },
            { method = "version", result = "26.1" },
            { method = "Status", result = { Paused = true } },
        ]
        [expect]
        outcome = "success"
        log = [
            "[INFO] [{'DestDir': '${DestDir}/a <&> b', 'NZBID': 7}]",
            "[INFO] Busy",
            "[INFO] ['26.1', '26.1']",
            "[INFO] {'Paused': True} True",
        ]
    "#;
    case(&world, "case", text);
    world.nzbox(&["test", "rpc.py", "--native"]).env("no_proxy", "*").finish().expect_code(0);
}
