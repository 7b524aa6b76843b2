//! A real NZBGet, with its own test news server, both on loopback.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use base64::Engine;
use serde_json::Value;

use super::{CommandExt, Running, World, wait_for, write};

/// Characters that break a URL unless they are escaped.
pub(crate) const CONTROL_PASSWORD: &str = "real#@!secret";

pub(crate) struct Nzbget<'a> {
    world: &'a World,
    pub(crate) port: u16,
    _processes: [Running; 2],
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl<'a> Nzbget<'a> {
    /// Adds what a daemon needs to the world's config, and starts one.
    pub(crate) fn start(world: &'a World) -> Self {
        Self::start_from(world, "nzbget".as_ref(), &[])
    }

    pub(crate) fn start_from(world: &'a World, program: &Path, flags: &[&str]) -> Self {
        let (port, news_port, articles) = (free_port(), free_port(), world.root.join("articles"));
        fs::create_dir_all(&articles).unwrap();
        write(world.root.join("template.conf"), "# Nothing.\n");
        world.configure(&format!(
            "LogFile=${{MainDir}}/nzbget.log\nLockFile=${{MainDir}}/nzbget.lock\n\
             Server1.Host=127.0.0.1\nServer1.Port={news_port}\nServer1.Connections=1\n\
             ControlIP=127.0.0.1\nControlPort={port}\nControlPassword={CONTROL_PASSWORD}\n\
             ConfigTemplate=${{MainDir}}/template.conf\nUpdateCheck=none\nOutputMode=loggable\nNzbDirInterval=1\nNzbDirFileAge=0\nDiskSpace=0"
        ));
        let start = |args: &[&str], port: u16| {
            let process = Command::new(program).args(args).stdin(Stdio::null()).stdout(Stdio::null()).start();
            wait_for("nzbget to listen", || TcpStream::connect(("127.0.0.1", port)).ok());
            process
        };
        let news = start(
            &["--nserv", "-d", articles.to_str().unwrap(), "-b", "127.0.0.1", "-p", &news_port.to_string()],
            news_port,
        );
        let args = [&["-c", world.config.to_str().unwrap(), "-s"], flags].concat();
        Self { world, port, _processes: [start(&args, port), news] }
    }

    /// The raw body of a reply, with the real password.
    pub(crate) fn get(&self, target: &str) -> String {
        self.request(&format!("GET {target}"), "")
    }

    fn request(&self, start: &str, body: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        let login = base64::prelude::BASE64_STANDARD.encode(format!("nzbget:{CONTROL_PASSWORD}"));
        let request = format!(
            "{start} HTTP/1.1\r\nAuthorization: Basic {login}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes()).unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        reply.split_once("\r\n\r\n").unwrap().1.into()
    }

    pub(crate) fn call(&self, method: &str) -> Value {
        self.get(&format!("/jsonrpc/{method}")).parse::<Value>().unwrap()["result"].take()
    }

    pub(crate) fn call_with(&self, method: &str, params: Value) -> Value {
        let body = serde_json::json!({"method": method, "params": params}).to_string();
        self.request("POST /jsonrpc", &body).parse::<Value>().unwrap()["result"].take()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.world.root.join("nzbget.log")).unwrap_or_default()).into()
    }

    /// Posts files, drops their NZB into a category's incoming folder, and gives the download's history entry.
    pub(crate) fn download(&self, name: &str, category: &str, files: &[(&str, usize)]) -> Value {
        let before = self.call("history").as_array().unwrap().len();
        self.begin_download(name, category, files);
        wait_for("the download", || {
            self.call("history").as_array().filter(|history| history.len() > before)?.first().cloned()
        })
    }

    pub(crate) fn begin_download(&self, name: &str, category: &str, files: &[(&str, usize)]) {
        let articles = self.world.root.join("articles");
        for (file, size) in files {
            write(articles.join(name).join(file), vec![b'x'; *size]);
        }
        let posted = Command::new("nzbget").args(["--nserv", "-z", "100000", "-q", "-d"]).arg(&articles).finish();
        let (nzb, incoming) = (format!("{name}.nzb"), self.world.root.join("nzb").join(category));
        // On a busy machine NZBGet 21 now and then crashes as it exits, so its work counts and not its exit code.
        assert!(fs::read_to_string(articles.join(&nzb)).is_ok_and(|text| text.contains("</nzb>")), "{posted:?}");
        fs::create_dir_all(&incoming).unwrap();
        fs::rename(articles.join(&nzb), incoming.join(&nzb)).unwrap();
    }
}

/// A parameter in a history entry.
pub(crate) fn parameter<'a>(entry: &'a Value, name: &str) -> Option<&'a str> {
    entry["Parameters"].as_array()?.iter().find(|parameter| parameter["Name"] == name)?["Value"].as_str()
}
