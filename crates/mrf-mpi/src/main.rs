//! The `mrflp-mpi` command.

mod arguments;
mod checkpoint;
mod cut;
mod grid;
mod labels;
mod ranks;
mod shared_file;
mod solve;

use mpi::traits::Communicator;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mrf_alloc::HugePages = mrf_alloc::HugePages;

fn main() -> ExitCode {
    // A rank that unwound would wait for the others in vain. One that dies makes the launcher end the job.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort()
    }));
    mrf_cli::signals::survive_size_limit();
    // One thread calls MPI at a time, but it is not always the main one.
    let threading = mpi::Threading::Serialized;
    let Some((universe, _)) =
        mpi::initialize_with_threading(threading).filter(|(_, given)| *given >= threading)
    else {
        mrf_cli::tell("error", "the MPI library does not support MPI_THREAD_SERIALIZED");
        return ExitCode::FAILURE;
    };
    let is_first = universe.world().rank() == 0;
    let code = match arguments::parse() {
        Ok(arguments) => {
            let outcome = solve::solve(&arguments);
            if is_first { mrf_cli::exit_code(outcome) } else { 0 }
        }
        Err(usage) => {
            if is_first {
                usage.print().ok();
            }
            usage.exit_code() as u8
        }
    };
    code.into()
}
