//! Calls every function of WIT 1.0.0. Its bindings come from a copy of that release's file, and not from the SDK.

fn main() {}

#[cfg(target_family = "wasm")]
#[allow(unsafe_code, reason = "generated calls across the component boundary")]
mod guest {
    wit_bindgen::generate!({ path: "../e2e/compat/d203c6b/extension.wit", world: "extension" });

    use nzbox::extension::{files, tcp, time_zone, variables};

    struct Released;

    impl exports::nzbox::extension::main::Guest for Released {
        fn run() -> u8 {
            let all = variables::all();
            println!("variables: {}", all.text.contains("NZBPP_NZBNAMEFilm") && all.ends.len().is_multiple_of(2));

            let [a, b, c] = ["a", "b", "c"].map(|name| std::env::var("NZBPP_DIRECTORY").unwrap() + "/" + name);
            let size = files::copy(&a, &b).unwrap();
            files::set_mode(&b, 0o600).and_then(|()| files::move_(&b, &c)).unwrap();
            let is_gone = matches!(files::mode(&b), Err(files::Error::NotFound));
            println!("files: {size} {:o} {is_gone}", files::mode(&c).unwrap());

            let offset = time_zone::offset_at(0);
            println!("time-zone: {} {} {}", offset.seconds, offset.daylight_saving, offset.abbreviation);

            let port = std::env::var("NZBPO_PORT").unwrap().parse().unwrap();
            let connection = tcp::Connection::open("127.0.0.1", port, None).unwrap();
            connection.set_timeout(Some(60_000));
            let echoed = connection.write(b"ping").and_then(|()| connection.read(4)).unwrap();
            println!("tcp: {} {}", String::from_utf8_lossy(&echoed), connection.start_tls().is_err());
            93
        }
    }

    export!(Released);
}
