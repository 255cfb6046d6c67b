//! The flags that say which model to read.

use super::values::{Pairwise, pairwise, positive};
use clap::Args;
use mrflp::io::{Format, Limits, TableOrder};
use std::path::PathBuf;

#[derive(Args)]
pub struct Input {
    /// A .uai, .LG, .wcsp, .cfn, .wcnf, .cnf, .qubo, .qpbo, .dd, .bif, .xmlbif, .net, .xdsl, .fg, .h5, .mrf or .npy file, plain, .gz, .bz2, .xz or .zip; - for standard input
    pub model: PathBuf,
    /// Condition on a file of observed labels: words such as wine=red, wine=red|white or 3=0, or UAI evidence
    #[arg(long, value_name = "FILE")]
    pub evidence: Option<PathBuf>,
    /// Divide all costs by this
    #[arg(long, value_name = "T", value_parser = positive, allow_negative_numbers = true)]
    pub temperature: Option<f64>,
    /// The model's format, if its suffix does not tell: uai, lg, wcsp, cfn, wcnf, cnf, qubo, qpbo, maxcut, dd, bif, xmlbif, net, xdsl, fg, h5 or mrf
    #[arg(long)]
    pub format: Option<Format>,
    /// The order of a UAI file's tables, in place of the detected one: standard, pgmpy or agrum
    #[arg(long, value_name = "ORDER")]
    pub table_order: Option<TableOrder>,
    /// The group of an HDF5 file that holds the model [default: gm, or the only one]
    #[arg(long, value_name = "NAME")]
    pub group: Option<String>,
    /// Make a grid of an .npy array of unary costs, label last, with these edges: potts, linear, quadratic or a
    /// TABLE.npy whose row is the earlier variable's label. A truncation follows a colon, as in linear:3
    #[arg(long, value_name = "COSTS", value_parser = pairwise, help_heading = "Grids from arrays")]
    #[arg(conflicts_with_all = ["format", "table_order", "group"])]
    pub pairwise: Option<Pairwise>,
    /// 8 on an image, or 18 or 26 on a volume, adds diagonal edges [default: two per axis]
    #[arg(long, value_name = "N", requires = "pairwise", help_heading = "Grids from arrays")]
    pub neighbours: Option<usize>,
    /// An .npy array in the grid's shape that is 0 or false where there is no variable
    #[arg(long, value_name = "FILE", requires = "pairwise", help_heading = "Grids from arrays")]
    pub mask: Option<PathBuf>,
    /// The weight of every edge [default: 1]
    #[arg(
        long,
        value_name = "W",
        requires = "pairwise",
        allow_negative_numbers = true,
        help_heading = "Grids from arrays"
    )]
    pub weight: Option<f64>,
    /// One array of weights per axis and then per diagonal, shaped like the grid but one shorter along its step
    #[arg(long, value_name = "FILE.npy", num_args = 1.., requires = "pairwise", conflicts_with = "weight", help_heading = "Grids from arrays")]
    pub weights: Vec<PathBuf>,
    /// The most variables
    #[arg(long, value_name = "N", help_heading = "Limits on the file", default_value_t = Limits::default().variables)]
    pub max_variables: usize,
    /// The most variables in one factor
    #[arg(long, value_name = "N", help_heading = "Limits on the file", default_value_t = Limits::default().arity)]
    pub max_arity: usize,
    /// The most labels and table entries [default: 2^29, and fewer in a small file]
    #[arg(long, value_name = "N", help_heading = "Limits on the file")]
    pub max_entries: Option<usize>,
    /// The most bytes after decompression [default: 2^33, and fewer in a small file]
    #[arg(long, value_name = "N", help_heading = "Limits on the file")]
    pub max_bytes: Option<usize>,
}
