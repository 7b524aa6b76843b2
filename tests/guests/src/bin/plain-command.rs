//! A `wasi:cli/command` component that knows nothing of nzbox, and exits with its option `Code`.

fn main() {
    println!("hello");
    std::process::exit(std::env::var("NZBPO_CODE").ok().and_then(|code| code.parse().ok()).unwrap_or_default());
}
