//! The `annealfs` program.

fn main() -> std::process::ExitCode {
    annealfs::cli::main()
}
