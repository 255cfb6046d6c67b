//! The best labelling with a proof: attempts at a proof alternate with local search, at growing budgets.

mod dual;
mod elimination;
mod extract;
mod network;
mod search;
mod tightening;

use crate::{Incumbent, Precision, annealing};
use extract::{Outside, Slacks};
use mrf_dual::Graph;
use network::{Network, Selection};
use search::{Outcome, Search};

/// The work of the first round; a unit is about a nanosecond.
const FIRST_BUDGET: usize = 1 << 22;
/// The work for one neighbourhood of the local search.
const NEIGHBOURHOOD_WORK: usize = 1 << 22;

/// Improves `incumbent` until it is proved optimal, and returns a lower bound on every energy: infinite if no
/// labelling has a finite one. `messages` should be nearly optimal. `report` hears of the incumbent and the
/// bound about every millisecond, and stops the search by returning false.
pub fn prove(
    graph: &Graph<'_>,
    messages: Vec<f64>,
    incumbent: &mut Incumbent,
    report: &mut dyn FnMut(&Incumbent, f64) -> bool,
) -> f64 {
    let (slacks, model) = (Slacks::new(graph, messages), graph.model());
    let mut prover = Prover {
        bound: slacks.floor,
        slacks,
        precision: Precision::new(model),
        incumbent,
        report,
        stopped: false,
        core: vec![false; model.variable_count()],
        core_solved: false,
        failures: vec![0.0; model.variable_count()],
        neighbourhood: 16.0,
        rng: fastrand::Rng::with_seed(0),
    };
    let mut budget = FIRST_BUDGET.max(20 * graph.work());
    while prover.attempt_proof(budget) && prover.improve(budget / 2) {
        budget = (2 * budget).min(isize::MAX as usize / 4);
    }
    prover.bound
}

struct Prover<'a> {
    slacks: Slacks<'a>,
    precision: Precision,
    incumbent: &'a mut Incumbent,
    bound: f64,
    report: &'a mut dyn FnMut(&Incumbent, f64) -> bool,
    stopped: bool,
    /// The variables to which the proof is confined.
    core: Vec<bool>,
    /// Whether the core as it stands has been solved, so that solving it again would gain nothing.
    core_solved: bool,
    failures: Vec<f32>,
    /// How many variables the local search frees at once.
    neighbourhood: f64,
    rng: fastrand::Rng,
}

fn write_labels(selection: &Selection, inner: &[usize], labels: &mut [usize]) {
    selection.iter().zip(inner).for_each(|((variable, domain), &label)| labels[*variable] = domain[label]);
}

impl Prover<'_> {
    fn is_open(&mut self) -> bool {
        let (bound, limit) = (self.precision.round_up(self.bound), self.slacks.graph.model().energy_limit());
        self.stopped = self.stopped || !(self.report)(self.incumbent, self.bound);
        !self.stopped
            && bound < limit.unwrap_or(f64::INFINITY)
            && !self.precision.meets(self.incumbent.energy(), bound)
    }

    /// Searches a network, and takes the work from `budget`.
    fn search(
        &mut self,
        network: Network,
        cutoff: f64,
        step: f64,
        tighten: bool,
        budget: &mut isize,
    ) -> Outcome {
        let Self { incumbent, bound, report, stopped, failures, slacks, .. } = self;
        let poll = &mut || {
            *stopped = *stopped || !report(incumbent, *bound);
            !*stopped
        };
        let noise = 1e-9 * slacks.graph.model().typical_cost();
        let mut search =
            Search { work_left: *budget, step, noise, tighten, failures, poll, path: Default::default() };
        let outcome = search.solve(network, cutoff);
        *budget = search.work_left;
        outcome
    }

    /// CombiLP. Solves the core exactly with its boundary relaxed, which bounds every energy from below, and
    /// grows the core wherever its solution does not fit the rest. False if there is no more to do.
    fn attempt_proof(&mut self, budget: usize) -> bool {
        let (graph, floor, mut budget) = (self.slacks.graph, self.slacks.floor, budget as isize);
        let mut labels = self.incumbent.labels().map(<[usize]>::to_vec);
        while budget > 0 && self.is_open() {
            let (energy, tolerance) =
                (self.incumbent.energy(), self.precision.tolerance(self.incumbent.energy()));
            let variables = self.grow_core(labels.as_deref(), tolerance);
            // Energies are integers only on the whole model; a core's relaxed boundary adds fractions.
            let (granule, whole) = (self.precision.granule(energy), variables.len() == self.core.len());
            let gap = energy - granule - floor;
            let Some((network, selection)) = self.slacks.extract(&variables, Outside::Free, gap) else {
                break;
            };
            budget -= (2 * graph.work() + 10 * network.work()) as isize;
            let Outcome { best, open } =
                self.search(network, gap, if whole { granule } else { tolerance / 64.0 }, true, &mut budget);
            let least =
                best.as_ref().map_or(f64::INFINITY, |(slack, _)| *slack).min(open.unwrap_or(f64::INFINITY));
            if let Some((_, inner)) = &best {
                let labels = labels.get_or_insert_with(|| vec![0; self.core.len()]);
                write_labels(&selection, inner, labels);
                self.incumbent.offer(graph, labels.clone());
            }
            // A search that began from a huge energy took coarse steps, and must be done again.
            let (found, fine) = (self.incumbent.energy(), self.precision.tolerance(self.incumbent.energy()));
            if open.is_none() && (whole || best.is_none()) && tolerance <= 2.0 * fine {
                self.stopped |= self.slacks.error > fine;
                self.bound = self.bound.max(if self.slacks.error > fine {
                    found - self.slacks.error - fine
                } else {
                    found
                });
            } else {
                self.bound = self.bound.max(floor + least.min(gap) - tolerance / 2.0);
            }
            self.core_solved = open.is_none();
            if open.is_some() {
                break;
            }
        }
        self.is_open()
    }

    /// Adds the variables of loose terms and their neighbours; all variables, if that is half of them or no gain.
    fn grow_core(&mut self, labels: Option<&[usize]>, tolerance: f64) -> Vec<usize> {
        let (graph, count) = (self.slacks.graph, self.core.len());
        let mut loose = vec![labels.is_none(); count];
        labels.into_iter().for_each(|labels| {
            self.slacks.mark_loose(
                labels,
                (tolerance / count as f64).max(1e-12 * graph.model().typical_cost()),
                &mut loose,
            )
        });
        let before = self.core.iter().filter(|&&inside| inside).count();
        let mut rim: Vec<usize> = (0..count).filter(|&variable| loose[variable]).collect();
        rim.iter().for_each(|&variable| self.core[variable] = true);
        for _ in 0..2 {
            let neighbours = rim
                .iter()
                .flat_map(|&variable| graph.ends(variable))
                .flat_map(|end| graph.model().factor(end.factor()).scope());
            rim = neighbours
                .map(|&variable| variable as usize)
                .filter(|&variable| !std::mem::replace(&mut self.core[variable], true))
                .collect();
        }
        let variables: Vec<usize> = (0..count).filter(|&variable| self.core[variable]).collect();
        if 2 * variables.len() > count || (variables.len() == before && self.core_solved) {
            self.core.fill(true);
            return (0..count).collect();
        }
        variables
    }

    /// Anneals a copy of the incumbent, re-optimises neighbourhoods of both, and fuses them.
    fn improve(&mut self, budget: usize) -> bool {
        let graph = self.slacks.graph;
        let first_labels =
            || (0..self.core.len()).map(|variable| simd_math::rows::argmin(graph.unary(variable))).collect();
        let start = self.incumbent.labels().map_or_else(first_labels, <[usize]>::to_vec);
        let poll = &mut || (self.report)(self.incumbent, self.bound);
        let annealed = annealing::anneal(graph, start, budget / 2, &mut self.rng, poll);
        self.reoptimize(annealed, budget / 2);
        if let Some(labels) = self.incumbent.labels() {
            self.reoptimize(labels.to_vec(), budget);
        }
        self.is_open()
    }

    /// Solves random connected subproblems exactly, as large as that stays quick, and offers the result.
    fn reoptimize(&mut self, mut labels: Vec<usize>, budget: usize) {
        let (graph, mut budget, mut unoffered) = (self.slacks.graph, budget as isize, 0);
        while budget > 0 && self.is_open() {
            let (variables, energy) = (self.draw_neighbourhood(), self.incumbent.energy());
            let (mut left, mut solved) = (NEIGHBOURHOOD_WORK as isize, false);
            if let Some((network, selection)) =
                self.slacks.extract(&variables, Outside::Fixed(&labels), energy - self.slacks.floor)
            {
                let ranks: Vec<usize> = selection
                    .iter()
                    .map(|(variable, domain)| domain.partition_point(|&label| label < labels[*variable]))
                    .collect();
                let (granule, ends) = (
                    self.precision.granule(energy),
                    variables.iter().map(|&v| graph.ends(v).len()).sum::<usize>(),
                );
                let cutoff = network.energy(&ranks) - granule;
                budget -= (10 * network.work() + 300 * ends) as isize;
                let outcome = self.search(network, cutoff, granule, false, &mut left);
                outcome.best.iter().for_each(|(_, inner)| write_labels(&selection, inner, &mut labels));
                solved = outcome.open.is_none();
            }
            let spent = NEIGHBOURHOOD_WORK as isize - left;
            (budget, unoffered) = (budget - spent - 1000, unoffered + spent as usize);
            self.neighbourhood = (self.neighbourhood * if solved { 1.03 } else { 0.85 })
                .clamp(2.0, self.core.len().max(2) as f64);
            if unoffered > 20 * graph.work() {
                self.incumbent.offer(graph, labels.clone());
                unoffered = 0;
            }
        }
        self.incumbent.offer(graph, labels);
    }

    /// A ball around a random variable of the core, with a ragged edge, in increasing order.
    fn draw_neighbourhood(&mut self) -> Vec<usize> {
        let (graph, count) = (self.slacks.graph, self.core.len());
        let centre =
            (0..100).map(|_| self.rng.usize(..count)).find(|&variable| self.core[variable]).unwrap_or(0);
        let (mut ball, mut seen) = (vec![centre], rustc_hash::FxHashSet::from_iter([centre]));
        let mut taken = 0;
        while taken < ball.len() && (taken as f64) < self.neighbourhood {
            let next = self.rng.usize(taken..(taken + ball.len()).div_ceil(2));
            ball.swap(taken, next);
            let neighbours =
                graph.ends(ball[taken]).iter().flat_map(|end| graph.model().factor(end.factor()).scope());
            let known = ball.len();
            ball.extend(
                neighbours.map(|&variable| variable as usize).filter(|&variable| seen.insert(variable)),
            );
            self.rng.shuffle(&mut ball[known..]);
            taken += 1;
        }
        ball.truncate(taken);
        ball.sort_unstable();
        ball
    }
}
