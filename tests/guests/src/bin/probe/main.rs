//! Does what its option `Steps` says, so that one guest serves many tests.
//!
//! The option is a JSON list of steps such as `["write", "/path", "text"]`, or `@` and a file with that list.
//! Each step that has a result prints `= ok VALUE` or `= error KIND`. The exit code is 93 unless a step sets one.

mod files;
mod network;
#[cfg(target_family = "wasm")]
mod sockets;

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use nzbox_sdk::{Result, bail};
use serde_json::Value;

fn main() -> std::process::ExitCode {
    run().into()
}

#[cfg(target_family = "wasm")]
#[allow(unsafe_code, reason = "generated calls across the component boundary")]
const _: () = {
    use nzbox_sdk::__private::bindings;

    struct Probe;

    impl bindings::exports::nzbox::extension::main::Guest for Probe {
        fn run() -> u8 {
            run()
        }
    }

    bindings::export!(Probe);
};

fn run() -> u8 {
    let mut steps = std::env::var("NZBPO_STEPS").ok().filter(|steps| !steps.is_empty()).unwrap_or("[]".into());
    if let Some(file) = steps.strip_prefix('@') {
        steps = std::fs::read_to_string(file).expect("the file with the steps");
    }
    let (mut open_files, mut connections) = (files::Open::default(), Vec::new());
    for step in serde_json::from_str::<Vec<Vec<Value>>>(&steps).expect("a list of steps") {
        let words: Vec<_> = step.iter().map(|word| word.as_str().map_or_else(|| word.to_string(), expand)).collect();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        if let ["exit", code] = words[..] {
            return number(code) as u8;
        }
        if act(&words) {
            continue;
        }
        let result = files::step(&words, &mut open_files).map(|result| Ok(result?));
        match result.or_else(|| network::step(&words, &mut connections)).unwrap_or_else(|| query(&words)) {
            Ok(value) => println!("= ok {}", value.escape_debug()),
            Err(error) => match error.root_cause().downcast_ref().map(kind) {
                Some(kind) if kind != io::ErrorKind::Other => println!("= error {kind:?}"),
                _ => println!("= error {error:#}"),
            },
        }
    }
    93
}

/// On WASI, the standard library has no kind for ENOTEMPTY.
fn kind(error: &io::Error) -> io::ErrorKind {
    let is_not_empty = cfg!(target_family = "wasm") && error.raw_os_error() == Some(55);
    if is_not_empty { io::ErrorKind::DirectoryNotEmpty } else { error.kind() }
}

/// `$NAME/rest` starts with a variable's value.
fn expand(word: &str) -> String {
    let Some(name) = word.strip_prefix('$') else { return word.into() };
    let (name, rest) = name.split_at(name.find('/').unwrap_or(name.len()));
    std::env::var(name).unwrap_or_default() + rest
}

fn number(word: &str) -> u64 {
    word.parse().expect("a number")
}

/// The steps with no result.
fn act(words: &[&str]) -> bool {
    match *words {
        ["print", text] => println!("{text}"),
        ["eprint", text] => eprintln!("{text}"),
        ["repeat", text, count] => (0..number(count)).for_each(|_| print!("{text}")),
        ["log", text] => nzbox_sdk::info!("{text}"),
        ["sleep", milliseconds] => std::thread::sleep(Duration::from_millis(number(milliseconds))),
        // Lets a test act at one particular point.
        ["wait-for", path] => {
            println!("waiting for {path}");
            while std::fs::metadata(path).is_err() {
                std::thread::sleep(Duration::from_millis(2));
            }
        }
        ["spin"] => loop {
            std::hint::spin_loop();
        },
        ["hog"] => loop {
            std::hint::black_box(vec![1u8; 1 << 20].leak());
        },
        ["crash"] => panic!("as asked"),
        _ => return false,
    }
    io::stdout().flush().is_ok()
}

/// Names and values in turn.
#[cfg(target_family = "wasm")]
fn packed_variables() -> Vec<String> {
    let packed = nzbox_sdk::__private::bindings::nzbox::extension::variables::all();
    let starts = [0].into_iter().chain(packed.ends.clone());
    starts.zip(packed.ends).map(|(start, end)| packed.text[start as usize..end as usize].into()).collect()
}

fn query(words: &[&str]) -> Result<String> {
    Ok(match *words {
        ["var", name] => std::env::var(name)?,
        // To a file, because a log masks passwords.
        ["dump", file] => {
            #[cfg(target_family = "wasm")]
            assert_eq!(packed_variables(), std::env::vars().flat_map(<[String; 2]>::from).collect::<Vec<_>>());
            let variables: serde_json::Map<_, _> = std::env::vars().map(|(name, value)| (name, value.into())).collect();
            std::fs::write(file, Value::from(variables).to_string()).map(|()| String::new())?
        }
        ["args"] => std::env::args().collect::<Vec<_>>().join(" "),
        ["spawn", program] => std::process::Command::new(program).status()?.to_string(),
        ["now"] => SystemTime::UNIX_EPOCH.elapsed()?.as_secs().to_string(),
        ["random"] => std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0).to_string(),
        ["zone", at] => nzbox_sdk::time_zone::offset_at(SystemTime::UNIX_EPOCH + Duration::from_secs(number(at)))
            .seconds
            .to_string(),
        _ => bail!("no such step: {words:?}"),
    })
}
