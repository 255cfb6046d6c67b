#![doc = include_str!("../README.md")]
#![allow(missing_docs)]

mod answers;
pub mod arguments;
mod compare;
mod input;
pub mod output;
pub mod report;
pub mod signals;
mod solve;
mod tools;
mod verify;
pub mod watch;

use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};
use std::ffi::OsString;
use std::io::{self, Write};

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Says something on standard error. If that is closed, there is nobody to tell.
pub fn tell(kind: &str, message: impl std::fmt::Display) {
    writeln!(io::stderr(), "{kind}: {}", mrflp::io::printable(&message.to_string())).ok();
}

fn run(command: Command, out: &mut dyn Write) -> Outcome {
    match command {
        Command::Solve(arguments) => solve::solve(&arguments, out),
        Command::Marginals(arguments) => solve::marginals(&arguments, out),
        Command::Sample(arguments) => answers::sample(&arguments, out),
        Command::MarginalMap(arguments) => answers::marginal_map(&arguments, out),
        Command::Best(arguments) => answers::best(&arguments, out),
        Command::MinMarginals(arguments) => answers::min_marginals(&arguments, out),
        Command::Compare(arguments) => compare::compare(&arguments, out),
        Command::Verify { input, certificate, json } => verify::verify(&input, &certificate, json, out),
        Command::Info { input, json } => tools::info(&input, json, out),
        Command::Convert { input, output } => tools::convert(&input, &output),
        Command::Generate(arguments) => tools::generate(&arguments, out),
        Command::Eval { input, labels, json } => tools::eval(&input, &labels, json, out),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "mrflp", &mut script);
            Ok(out.write_all(&script)?)
        }
    }
}

/// Runs a command line, whose first word is the program's name, and returns the exit code.
pub fn main(words: impl IntoIterator<Item = OsString>) -> u8 {
    signals::survive_size_limit();
    let mut out = io::BufWriter::new(io::stdout());
    let outcome = run(Arguments::parse_from(words).command, &mut out);
    exit_code(outcome.and(out.flush().map_err(Into::into)))
}

/// Tells of a failure. A reader that has closed its pipe is none.
pub fn exit_code(outcome: Outcome) -> u8 {
    let Err(error) = outcome else { return 0 };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return 0;
    }
    tell("error", error);
    1
}
