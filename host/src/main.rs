//! The `nzbox` command.

#[cfg(not(target_env = "musl"))]
use std::alloc::System as Allocator;

// With musl's own, compiling takes twice as long.
#[cfg(target_env = "musl")]
use mimalloc::MiMalloc as Allocator;
use nzbox::cli::Heap;

#[global_allocator]
static HEAP: Heap<Allocator> = Heap::new(Allocator);

fn main() -> std::process::ExitCode {
    nzbox::cli::main()
}
