//! The `jarkeeper` command.

fn main() -> std::process::ExitCode {
    jarkeeper::main()
}
