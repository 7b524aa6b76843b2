//! The page and the history, as the history grows to its full size.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::stage::{Stage, Way};
use crate::{race, table};

/// A home with four files of history. Its runs are short, and each has a denial of its own: the most work for the page.
fn home_with_history(stage: &Stage, bytes: usize) -> PathBuf {
    stage.run(Way::Launcher, &[("Job", "Hello")]);
    let real = fs::read_to_string(stage.root.path().join("nzbox/history/runs-0.jsonl")).unwrap();
    let mut line: serde_json::Value = real.lines().next_back().unwrap().parse().unwrap();
    let grant = "nzbox grant work --allow-write /library";
    line["entry"]["run"]["denied"] =
        serde_json::json!([{"what": "writing /library/@", "reason": null, "grant": grant}]);
    let (home, line) = (stage.root.path().join(format!("home-{bytes}")), format!("\n{line}"));
    fs::create_dir_all(home.join("history")).unwrap();
    for age in 0..4 {
        let lines = (0..bytes / 4 / line.len()).map(|number| line.replace('@', &number.to_string()));
        fs::write(home.join(format!("history/runs-{age}.jsonl")), lines.collect::<String>()).unwrap();
    }
    home
}

struct Page {
    server: Child,
    address: String,
    place: String,
    cookie: String,
}

impl Page {
    fn open(stage: &Stage, home: &Path) -> Self {
        let nzbox = |args: &[&str]| {
            let mut command = Command::new(&stage.nzbox);
            command.args(args).arg("--home").arg(home).env_clear().stdout(Stdio::piped());
            command
        };
        let mut server = nzbox(&["serve", "--page-only", "--page-listen", "0"]).spawn().unwrap();
        BufReader::new(server.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        let link = String::from_utf8(nzbox(&["page"]).output().unwrap().stdout).unwrap();
        let (start, key) = link.trim().strip_prefix("http://").unwrap().split_once("sign-in?").unwrap();
        let (address, place) = start.split_at(start.find('/').unwrap());
        let mut page = Self { server, address: address.into(), place: place.into(), cookie: String::new() };
        page.cookie =
            page.ask("POST", "sign-in", key).split("Set-Cookie: ").nth(1).unwrap().split(';').next().unwrap().into();
        page
    }

    fn ask(&self, method: &str, name: &str, body: &str) -> String {
        let (Self { address, place, cookie, .. }, mut reply) = (self, String::new());
        let headers =
            format!("Host: {address}\r\nCookie: {cookie}\r\nConnection: close\r\nContent-Length: {}", body.len());
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(format!("{method} {place}{name} HTTP/1.1\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        let _ = (self.server.kill(), self.server.wait());
    }
}

/// The page keeps nothing between requests, so each costs what the first does.
pub(crate) fn with_growing_history(stage: &Stage) {
    let homes = [(64 << 20) / 10, 64 << 20].map(|bytes| home_with_history(stage, bytes));
    let pages = homes.each_ref().map(|home| Page::open(stage, home));
    table(&["History", "6.4 MiB", "64 MiB", "Grows"]);
    let row =
        |work: &str, [few, many]: [f64; 2]| println!("| {work} | {few:.1} ms | {many:.1} ms | {:.1} |", many / few);
    for (work, name, expected) in
        [("The first page", "", "was denied"), ("A search that finds nothing", "runs?q=zebra", "No run has")]
    {
        row(work, race(11, pages.each_ref(), |_| {}, |page| assert!(page.ask("GET", name, "").contains(expected))));
    }
    let list = |home: &PathBuf| {
        assert!(Command::new(&stage.nzbox).args(["history", "--home"]).arg(home).output().unwrap().status.success())
    };
    row("`nzbox history`", race(11, homes.each_ref(), |_| {}, list));
}
