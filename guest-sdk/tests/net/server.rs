//! A scripted HTTP server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

pub(crate) struct Server {
    pub(crate) port: u16,
    requests: Receiver<String>,
}

impl Server {
    /// Answers one connection with each reply in turn, and keeps it open until the client closes it.
    pub(crate) fn start(replies: impl Into<Vec<String>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let (replies, (sender, requests)) = (replies.into(), channel());
        std::thread::spawn(move || {
            for reply in replies {
                let mut client = BufReader::new(listener.accept().unwrap().0);
                let _ = sender.send(read_request(&mut client));
                client.get_mut().write_all(reply.as_bytes()).unwrap();
                let _ = client.read(&mut [0]);
            }
        });
        Self { port, requests }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub(crate) fn request(&self) -> String {
        self.requests.try_recv().expect("the server saw no further request")
    }
}

pub(crate) fn read_request(client: &mut impl BufRead) -> String {
    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") && client.read_line(&mut request).unwrap() > 0 {}
    if request.contains("transfer-encoding: chunked") {
        while !request.ends_with("\r\n0\r\n\r\n") && client.read_line(&mut request).unwrap() > 0 {}
    } else if let Some(length) = request.lines().find_map(|line| line.strip_prefix("content-length: ")) {
        client.take(length.parse().unwrap()).read_to_string(&mut request).unwrap();
    }
    request
}

pub(crate) fn reply(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

pub(crate) fn redirect(status: u16, location: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nlocation: {location}\r\ncontent-length: 0\r\n\r\n")
}
