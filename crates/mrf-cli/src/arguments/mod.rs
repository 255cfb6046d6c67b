//! The command line.

mod budget;
mod input;
mod values;

pub(crate) use budget::MARGINALS_GAP;
pub use budget::{Budget, RunLimits, SOLVE_GAP};
pub use input::Input;
pub use values::Pairwise;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use mrflp::{Method, Solver};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;
use values::{non_negative, seconds};

/// Inference in discrete Markov random fields, with certified bounds.
#[derive(Parser)]
#[command(
    name = "mrflp",
    version,
    after_help = "\
Examples:
  mrflp generate random-grid --size 64x64 --output grid.mrf
  mrflp solve grid.mrf --gap 1e-6
  mrflp solve model.uai --evidence model.uai.evid --exact --time-limit 60 --output labels.MPE
  mrflp marginals model.uai --json"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Find a labelling of low energy, with bounds on the optimum
    #[command(after_help = "\
Whenever it stops, Ctrl-C included:  lower bound <= LP optimum <= LP upper bound <= energy.

Examples:
  mrflp solve model.uai
  mrflp solve spin-glass.uai --tighten --effort 10
  mrflp solve model.wcsp --exact --time-limit 60 --output labels.MPE
  mrflp solve costs.npy --pairwise linear:3 --weight 0.5 --output labels.npy
  mrflp solve big.mrf --gap 1e-6 --checkpoint run.ckpt --plot bounds.svg
  xzcat model.LG.xz | mrflp solve - --format lg --json")]
    Solve(Solve),
    /// Compute the marginals and ln Z: exactly where affordable, else an estimate between true bounds
    #[command(after_help = "\
Examples:
  mrflp marginals model.uai --evidence model.uai.evid --output model.MAR
  mrflp marginals network.bif --evidence findings.txt --targets cause,severity --joint
  mrflp marginals model.uai --time-limit 300 --factor-marginals --json")]
    Marginals(Marginals),
    /// Draw labellings from the distribution: exactly where affordable, else with weights
    #[command(after_help = "Example:\n  mrflp sample network.bif --count 1000 --seed 1 --output draws.json")]
    Sample(Sample),
    /// Find the most probable labels of some variables, with all others summed out
    #[command(
        after_help = "Example:\n  mrflp marginal-map model.uai --query model.uai.query --output labels.MMAP"
    )]
    MarginalMap(MarginalMap),
    /// List the best labellings, all within a margin, or diverse ones
    #[command(after_help = "\
Examples:
  mrflp best design.cfn --count 20
  mrflp best design.cfn --within 0.5 --time-limit 60 --output library.json
  mrflp best design.cfn --count 10 --min-distance 5")]
    Best(Best),
    /// Bound the least energy with each label: exactly where affordable
    #[command(after_help = "Example:\n  mrflp min-marginals design.cfn --json")]
    MinMarginals(MinMarginals),
    /// Run several solvers in turn, and draw their bounds in one plot
    #[command(after_help = "\
Each solver gets the limits to itself, or 10 s without any, and does no local search.

Example:
  mrflp compare grid.mrf --solvers adsal,fpd,nest --time-limit 20 --plot bounds.svg")]
    Compare(Compare),
    /// Check the claims of a solve in exact arithmetic, from its certificate
    #[command(after_help = "\
The exit code is 1 if a claim fails. Claims that come without evidence are listed as unchecked.

Example:
  mrflp solve model.uai --certificate answer.cert
  mrflp verify model.uai --certificate answer.cert")]
    Verify {
        #[command(flatten)]
        input: Input,
        /// What solve --certificate has saved for the same model and evidence
        #[arg(long, value_name = "FILE")]
        certificate: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Describe a model
    Info {
        #[command(flatten)]
        input: Input,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Write a model in another format
    #[command(after_help = "Example:\n  mrflp convert model.h5 model.LG.xz")]
    Convert {
        #[command(flatten)]
        input: Input,
        /// The new file: .uai, .LG, .cfn or .mrf, then optionally .gz, .bz2 or .xz
        output: PathBuf,
    },
    /// Make a seeded grid model
    #[command(after_help = "\
Examples:
  mrflp generate random-grid --size 256x256 --labels 4 --output paper.mrf
  mrflp generate potts --size 64x64x16 --labels 8 | mrflp solve - --format lg")]
    Generate(Generate),
    /// Print the energy of a labelling
    #[command(after_help = "Example:\n  mrflp eval model.uai labels.MPE")]
    Eval {
        #[command(flatten)]
        input: Input,
        /// A UAI MPE or MAP file, a JSON report, an .npy array or a plain list of labels
        labels: PathBuf,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(mrflp completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn solver_names() -> impl TypedValueParser<Value = Solver> {
    PossibleValuesParser::new(Solver::ALL.iter().map(|solver| solver.name()))
        .try_map(|name| name.parse::<Solver>())
}

#[derive(Args)]
pub(crate) struct Compare {
    #[command(flatten)]
    pub(crate) input: Input,
    /// The algorithms, with commas between them [default: those of the paper's first experiment that take the model, and auto]
    #[arg(long, ignore_case = true, value_name = "NAMES", value_delimiter = ',', value_parser = solver_names())]
    pub(crate) solvers: Vec<Solver>,
    #[command(flatten)]
    pub(crate) budget: Budget,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
    /// Save each solver's bounds and projected points against time
    #[arg(long, value_name = "FILE.csv")]
    pub(crate) trace: Option<PathBuf>,
    /// Draw them, and the gaps
    #[arg(long, value_name = "FILE.svg")]
    pub(crate) plot: Option<PathBuf>,
}

#[derive(Args)]
pub struct Solve {
    #[command(flatten)]
    pub input: Input,
    /// The algorithm
    #[arg(long, default_value_t = Solver::Auto, ignore_case = true, value_name = "NAME")]
    #[arg(value_parser = solver_names())]
    pub solver: Solver,
    #[command(flatten)]
    pub budget: Budget,
    /// Work on the labelling once the gap is met, as a multiple of the default; 0 for rounding alone
    #[arg(long, value_name = "X", value_parser = non_negative, allow_negative_numbers = true, default_value = "1")]
    pub effort: f64,
    /// Add clusters while they help; both LP bounds are then those of the tighter relaxation
    #[arg(long)]
    pub tighten: bool,
    /// Go on until the labelling is proved optimal; best with --time-limit
    #[arg(long)]
    pub exact: bool,
    /// Say why each engine ran
    #[arg(long)]
    pub explain: bool,
    #[arg(long, hide = true)]
    pub route: Option<mrflp::solvers::Route>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// Add the node marginals and the messages to the JSON report
    #[arg(long)]
    pub full: bool,
    /// Add a table of marginals for each factor to the JSON report
    #[arg(long)]
    pub factor_marginals: bool,
    /// Save the labels (.MPE, .MAP, .npy), the relaxed point (.MAR) or the report (.json)
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Save the evidence for each claim, which the verify command checks
    #[arg(long, value_name = "FILE")]
    pub certificate: Option<PathBuf>,
    /// Save the bounds and the energy against time
    #[arg(long, value_name = "FILE.csv")]
    pub trace: Option<PathBuf>,
    /// Draw the bounds, the energy and the gap against time
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,
    /// Save the solver's state now and then, and at the end
    #[arg(long, value_name = "FILE")]
    pub checkpoint: Option<PathBuf>,
    /// The time between checkpoints; longer if writing would take over a tenth of it
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "1", requires = "checkpoint")]
    pub checkpoint_every: Duration,
    /// Start from a checkpoint of the same model and evidence
    #[arg(long, value_name = "FILE")]
    pub resume: Option<PathBuf>,
    /// Start from a labelling: a UAI MPE or MAP file, a JSON report, an .npy array or a plain list of labels
    #[arg(long, value_name = "FILE", conflicts_with = "resume")]
    pub warm_start: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Marginals {
    #[command(flatten)]
    pub(crate) input: Input,
    /// auto is exact if that fits the memory and the time limit, or without one about half a minute
    #[arg(long, default_value_t = Method::Auto, ignore_case = true, value_name = "NAME")]
    #[arg(value_parser = PossibleValuesParser::new(Method::ALL.iter().map(|method| method.name())).try_map(|name| name.parse::<Method>()))]
    pub(crate) method: Method,
    /// Only these variables, by name or number; what cannot matter to them is dropped first
    #[arg(long, value_name = "A,B", conflicts_with = "factor_marginals")]
    pub(crate) targets: Vec<String>,
    /// Also give the targets' joint marginal
    #[arg(long, requires = "targets")]
    pub(crate) joint: bool,
    /// Spend nothing on bounding ln Z
    #[arg(long)]
    pub(crate) no_bounds: bool,
    #[command(flatten)]
    pub(crate) budget: Budget,
    /// Say why each engine ran
    #[arg(long)]
    pub(crate) explain: bool,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
    /// Add a table of marginals for each factor to the JSON report
    #[arg(long)]
    pub(crate) factor_marginals: bool,
    /// Save the marginals (.MAR, .npy), the upper bound on log10 Z (.PR) or the report (.json)
    #[arg(long, short, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Best {
    /// At most so many
    #[arg(long, value_name = "N", required_unless_present = "within")]
    pub(crate) count: Option<NonZeroUsize>,
    /// Only those whose energy is at most the least plus this margin
    #[arg(long, value_name = "X", value_parser = non_negative, allow_negative_numbers = true)]
    pub(crate) within: Option<f64>,
    /// Each is the best that differs from all before it in at least so many variables
    #[arg(long, value_name = "D", default_value = "1")]
    pub(crate) min_distance: NonZeroUsize,
    #[command(flatten)]
    pub(crate) limits: RunLimits,
    #[command(flatten)]
    pub(crate) answers: Answers,
}

#[derive(Args)]
pub(crate) struct Sample {
    /// So many
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) count: usize,
    /// The same seed gives the same draws
    #[arg(long, value_name = "S", default_value_t = 0)]
    pub(crate) seed: u64,
    #[command(flatten)]
    pub(crate) limits: RunLimits,
    #[command(flatten)]
    pub(crate) answers: Answers,
}

#[derive(Args)]
#[command(mut_arg("output", |output| output.value_name("FILE").help("Save the labels (.MMAP) or the report (.json)")))]
pub(crate) struct MarginalMap {
    /// The variables: their names, or a UAI query file
    #[arg(long, value_name = "FILE")]
    pub(crate) query: PathBuf,
    #[command(flatten)]
    pub(crate) limits: RunLimits,
    #[command(flatten)]
    pub(crate) answers: Answers,
}

#[derive(Args)]
pub(crate) struct MinMarginals {
    #[command(flatten)]
    pub(crate) budget: Budget,
    #[command(flatten)]
    pub(crate) answers: Answers,
}

#[derive(Args)]
pub(crate) struct Answers {
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
    /// Save the report
    #[arg(long, short, value_name = "FILE.json")]
    pub(crate) output: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) input: Input,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Kind {
    /// The paper's model: all costs uniform in [0, 1)
    #[value(alias = "grid")]
    RandomGrid,
    /// A noisy segmentation with Potts costs
    Potts,
    /// The same with linear costs, truncated at 3
    Linear,
    /// A tight relaxation whose optimum is 0, with some pairs at --infinity
    TightGrid,
}

#[derive(Args)]
pub(crate) struct Generate {
    pub(crate) kind: Kind,
    /// The grid's shape, such as 256x256 or 64x64x16
    #[arg(long, default_value = "256x256", value_delimiter = 'x', action = clap::ArgAction::Set)]
    pub(crate) size: Vec<usize>,
    /// Labels per variable
    #[arg(long, default_value_t = 4)]
    pub(crate) labels: usize,
    /// The same seed gives the same model
    #[arg(long, default_value_t = 0)]
    pub(crate) seed: u64,
    /// What tight-grid charges for its blocked pairs
    #[arg(long, default_value_t = 1e4)]
    pub(crate) infinity: f64,
    /// The file: .uai, .LG, .cfn or .mrf [default: LG on standard output]
    #[arg(long, short, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
}
