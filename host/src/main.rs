//! The `nzbox` command.

fn main() -> std::process::ExitCode {
    nzbox::cli::main()
}
