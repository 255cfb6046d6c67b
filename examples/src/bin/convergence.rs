//! The paper's first experiment: both bounds against time on the random grid.
//!
//!     cargo run --release --bin convergence [FILE.svg] [SECONDS PER SOLVER] [SIDE]

use mrf_chart::Moment;
use mrflp::{Bounds, Settings, Solver, generate};
use mrflp_examples::{argument, trace};
use std::path::PathBuf;
use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (path, seconds, side) =
        (argument(1, PathBuf::from("convergence.svg"))?, argument(2, 20.0)?, argument(3, 256)?);
    let model = generate::random_grid(&[side, side], 4, 0)?;
    let settings = Settings::default()
        .gap(1e-6)
        .effort(0.0)
        .threads(1)
        .time_limit(Duration::try_from_secs_f64(seconds)?);
    let mut runs = Vec::new();
    for solver in [Solver::Fpd, Solver::Adsal, Solver::Nest, Solver::SgAve, Solver::SgWei, Solver::Auto] {
        let points = trace(&model, &settings.clone().solver(solver))?;
        let (time, iterations, last) = points.last().ok_or("the run made no projection")?;
        println!(
            "{solver:7} {time:5.1} s {iterations:5} iterations  gap {:.1e}  energy {:.1}",
            last.gap, last.energy
        );
        let moment = |&(seconds, _, Bounds { lower, projected, gap, energy, .. }): &_| Moment {
            seconds,
            lower,
            projected,
            gap,
            energy,
        };
        runs.push((solver.name(), points.iter().map(moment).collect()));
    }
    mrf_chart::write_comparison(&path, &runs)
}
