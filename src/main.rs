//! The `jarkeeper` command.

/// The allocator is mimalloc, because a request makes some fifty allocations. See
/// docs/background/performance.md for what that saves.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    jarkeeper::main()
}
