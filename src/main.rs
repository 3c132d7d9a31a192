//! The `jarkeeper` command.

/// A request makes some fifty allocations. See docs/background/performance.md for what this saves.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    jarkeeper::main()
}
