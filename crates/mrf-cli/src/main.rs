//! The `mrflp` command.

#[global_allocator]
static ALLOCATOR: mrf_alloc::HugePages = mrf_alloc::HugePages;

fn main() -> std::process::ExitCode {
    mrf_cli::main(std::env::args_os()).into()
}
