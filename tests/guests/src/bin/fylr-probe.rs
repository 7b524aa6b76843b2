//! A plugin program that does what its arguments say, built both natively and for the sandbox.

use std::io::{self, Read, Write};
use std::time::Duration;

fn main() {
    let mut args = std::env::args().skip(1);
    while let Some(step) = args.next() {
        if let Err(error) = act(&step, &mut || args.next().expect("an argument")) {
            print!("error {:?};", error.kind());
        }
        let _ = io::stdout().flush();
    }
}

fn act(step: &str, next: &mut dyn FnMut() -> String) -> io::Result<()> {
    let number = |text: String| text.parse::<u64>().expect("a number");
    match step {
        "print" => print!("{}", next()),
        "eprint" => eprintln!("{}", next()),
        "fill" => drop(io::copy(&mut io::repeat(b'x').take(number(next())), &mut io::stdout())?),
        "efill" => drop(io::copy(&mut io::repeat(b'x').take(number(next())), &mut io::stderr())?),
        "cat" => drop(io::copy(&mut io::stdin(), &mut io::stdout())?),
        "exit" => std::process::exit(number(next()) as i32),
        "sleep" => std::thread::sleep(Duration::from_secs(600)),
        "spin" => loop {
            std::hint::spin_loop();
        },
        "hog" => loop {
            std::hint::black_box(vec![1u8; 1 << 20].leak());
        },
        "read" => print!("{};", std::fs::read_to_string(next())?),
        "write" => std::fs::write(next(), next())?,
        "env" => print!("{};", std::env::var(next()).unwrap_or("unset".into())),
        "get" => print!("{}", http("GET", &next(), "", "", 0)?),
        "post" => eprintln!("{:.12}", http("POST", &next(), &next(), &next(), 0)?),
        "post-half" => drop(http("POST", &next(), "", "half", 4)?),
        "echo" => {
            drop(http("POST", &next(), "", http("GET", &next(), "", "", 0)?.split_once("\r\n\r\n").unwrap().1, 0)?)
        }
        _ => panic!("no such step: {step}"),
    }
    Ok(())
}

/// The whole reply. `missing` bytes of the body are announced and never sent.
fn http(method: &str, url: &str, headers: &str, body: &str, missing: usize) -> io::Result<String> {
    let (address, path) = url.trim_start_matches("http://").split_once('/').expect("a path");
    let (mut stream, length, mut reply) = (connect(address)?, body.len() + missing, String::new());
    let head = format!("{method} /{path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n{headers}");
    stream.write_all(format!("{head}Content-Length: {length}\r\n\r\n{body}").as_bytes())?;
    if missing > 0 {
        return hang_up(stream);
    }
    stream.read_to_string(&mut reply).map(|_| reply)
}

#[cfg(not(target_family = "wasm"))]
fn connect(address: &str) -> io::Result<std::net::TcpStream> {
    std::net::TcpStream::connect(address)
}

/// A preview 1 libc has no sockets.
#[cfg(target_family = "wasm")]
fn connect(address: &str) -> io::Result<nzbox_sdk::net::Connection> {
    let (host, port) = address.rsplit_once(':').expect("a port");
    nzbox_sdk::net::Connection::open(host, port.parse().expect("a number"), Duration::from_secs(600)).map_err(|error| {
        let is_denied = format!("{error:#}").contains("denied");
        if is_denied { io::ErrorKind::PermissionDenied.into() } else { io::Error::other(error) }
    })
}

#[cfg(not(target_family = "wasm"))]
fn hang_up(stream: std::net::TcpStream) -> io::Result<String> {
    stream.shutdown(std::net::Shutdown::Write).and_then(|()| io::read_to_string(stream))
}

/// A guest cannot close half of a connection. It stays a moment, so that the host sees the cut before the exit.
#[cfg(target_family = "wasm")]
fn hang_up(stream: nzbox_sdk::net::Connection) -> io::Result<String> {
    drop(stream);
    std::thread::sleep(Duration::from_millis(500));
    Ok(String::new())
}

// With a preview 1 libc, a program that uses the SDK's imports needs its export too.
#[cfg(target_family = "wasm")]
#[allow(unsafe_code, reason = "generated calls across the component boundary")]
const _: () = {
    use nzbox_sdk::__private::bindings;

    struct Probe;

    impl bindings::exports::nzbox::extension::main::Guest for Probe {
        fn run() -> u8 {
            main();
            0
        }
    }

    bindings::export!(Probe);
};
