//! A running `nzbox serve`, and an HTTP client that shows exactly what came over the wire.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::support::{CommandExt, Running, World, wait_for};

pub(crate) const TOKEN: &str = "the-servers-token";
pub(crate) const BEARER: &str = "Authorization: Bearer the-servers-token";

pub(crate) struct Served {
    pub(crate) process: Running,
    pub(crate) address: String,
    log_file: PathBuf,
}

impl Served {
    pub(crate) fn command(world: &World, args: &[&str]) -> Command {
        let mut command = world.nzbox(&["serve", "--listen", "0"]);
        command.args(args).env("NZBOX_TOKEN", TOKEN);
        command
    }

    pub(crate) fn start(world: &World, args: &[&str]) -> Self {
        Self::launch(world, &mut Self::command(world, args))
    }

    pub(crate) fn launch(world: &World, command: &mut Command) -> Self {
        let log_file = world.root.join("serve.log");
        let mut process = command.stdout(Stdio::piped()).stderr(File::create(&log_file).unwrap()).start();
        let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next();
        let line = line.unwrap_or_else(|| panic!("it did not start: {}", fs::read_to_string(&log_file).unwrap()));
        Self { process, address: line.unwrap().strip_prefix("Listening on http://").unwrap().into(), log_file }
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(&self.log_file).unwrap()
    }

    pub(crate) fn connect(&self) -> Connection {
        Connection::open(&self.address)
    }

    /// `line` is such as `GET /path`. No token is added.
    pub(crate) fn send(&self, line: &str, headers: &[&str], body: &[u8]) -> Reply {
        self.connect().ask(line, headers, body)
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[BEARER], b"")
    }

    pub(crate) fn post(&self, path: &str, body: &Value) -> Reply {
        self.send(&format!("POST {path}"), &[BEARER], body.to_string().as_bytes())
    }

    pub(crate) fn wait_for_calls(&self, count: usize) {
        let calls = || self.get("/api/v1/calls").json()["calls"].as_array().unwrap().len();
        wait_for("the number of calls", || (calls() == count).then_some(()));
    }
}

pub(crate) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub(crate) fn open(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        // This only turns a hang into a failure.
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self(BufReader::new(stream))
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    pub(crate) fn begin(&mut self, line: &str, headers: &[&str], body: &[u8]) -> &mut Self {
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let head = format!("{line} HTTP/1.1\r\nHost: nzbox.test\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
        self.write(&[head.as_bytes(), body].concat());
        self
    }

    pub(crate) fn ask(&mut self, line: &str, headers: &[&str], body: &[u8]) -> Reply {
        self.begin(line, headers, body);
        if line.starts_with("HEAD ") { self.head() } else { self.reply() }
    }

    fn line(&mut self) -> Option<String> {
        (&mut self.0).lines().next()?.ok()
    }

    /// Waits for the other side to close it.
    pub(crate) fn is_closed(&mut self) -> bool {
        self.0.fill_buf().is_ok_and(<[u8]>::is_empty)
    }

    pub(crate) fn head(&mut self) -> Reply {
        let status = self.line().expect("an answer").split(' ').nth(1).unwrap().parse().unwrap();
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line().unwrap().split_once(':') {
            headers.push((name.to_lowercase(), value.trim().into()));
        }
        Reply { status, headers, body: Vec::new(), is_whole: true }
    }

    /// The next piece of a chunked body: empty at its end, and `None` if it is cut off.
    pub(crate) fn chunk(&mut self) -> Option<Vec<u8>> {
        let mut chunk = vec![0; usize::from_str_radix(&self.line()?, 16).ok()?];
        self.0.read_exact(&mut chunk).ok()?;
        self.line().map(|_| chunk)
    }

    pub(crate) fn json_line(&mut self) -> Value {
        serde_json::from_slice(&self.chunk().expect("another line")).unwrap()
    }

    pub(crate) fn reply(&mut self) -> Reply {
        let mut reply = self.head();
        if reply.header("transfer-encoding").is_none() {
            reply.body = vec![0; reply.header("content-length").map_or(0, |length| length.parse().unwrap())];
            self.0.read_exact(&mut reply.body).unwrap();
            return reply;
        }
        loop {
            match self.chunk() {
                Some(chunk) if !chunk.is_empty() => reply.body.extend(chunk),
                end => return Reply { is_whole: end.is_some(), ..reply },
            }
        }
    }
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    /// With names in lower case.
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
    pub(crate) is_whole: bool,
}

impl Reply {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(crate) fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:?} {:.2000}", self.headers, self.text());
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {:.2000}", self.text()))
    }

    /// An error in the API's format, whose message holds `text`.
    #[track_caller]
    pub(crate) fn expect_error(self, status: u16, text: &str) -> Self {
        let reply = self.expect(status);
        let error = reply.json();
        assert!(error["error"].as_str().is_some_and(|message| message.contains(text)), "no {text:?} in {error}");
        assert!(error["code"].is_string() && error["realm"] == "api" && error["statuscode"] == status, "{error}");
        reply
    }
}
