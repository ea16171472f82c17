//! The `saip-edge` command.

fn main() -> std::process::ExitCode {
    saip_edge::main()
}
