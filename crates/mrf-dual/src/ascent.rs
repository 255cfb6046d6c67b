//! Block ascent: TRW-S on pairwise models, and its extension SRMP on others.
//!
//! A sweep visits the variables in order. Each factor behind the variable `v` hands over its min-marginal, which
//! makes `v`'s term its *belief* `B`. Each factor ahead then gets `B / n`, where `n` is the larger of the numbers of
//! factors behind and ahead. Neither move lowers the sum of the terms' minima.
//!
//! Kolmogorov (2006), "Convergent tree-reweighted message passing for energy minimization", and Kolmogorov (2015),
//! "A new look at reweighted message passing".

use crate::block::{Around, Block};
use crate::damper::Damper;
use crate::graph::Graph;
use crate::schedule::Direction;
use mrf_bounds::kinds::{self, Scratch};
use mrf_bounds::{FactorEdge, LOOKAHEAD, MOST_PREFETCHED, Rows, for_label_count};
use mrf_simd::{Lanes, Level, Simd, dispatch, for_lanes, prefetch, rows};

/// With fewer labels a row is shorter than a cache line, and prefetching it is not worth the instructions.
const PREFETCH_LABELS: usize = 8;

/// Variants of a sweep. The default is plain TRW-S.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ascent<'a> {
    /// The temperature of soft minima, which raise the smoothed bound; 0 for exact ones.
    pub rho: f64,
    /// The share of its belief that a variable keeps. Without it all reduced cost drifts to the ends of chains.
    pub retained: f64,
    /// Variables that pass nothing on to the unmarked ones, and so gather the reduced cost around them.
    pub gathering: &'a [bool],
    /// Whether to return, for each variable, the reduced cost of its second-best label.
    pub measure: bool,
}

impl Graph<'_> {
    /// One sweep, which never lowers the bound. Each variable collects the min-marginals of the factors
    /// behind it and shares its belief among the factors ahead. Returns what [`Ascent::measure`] asks for.
    pub fn ascend(&self, messages: &mut [f64], direction: Direction, ascent: Ascent<'_>) -> Vec<f32> {
        let sweep = Sweep { graph: self, direction, ascent, damper: Damper::new(self) };
        let run = for_label_count!(self, Sweep::run);
        self.sweep(messages, |variable| self.message_start(variable), direction, |block| run(&sweep, block))
            .concat()
    }

    /// Whether all of a factor's other variables are marked.
    #[inline(always)]
    pub(crate) fn is_among(&self, edge: &FactorEdge, marked: &[bool]) -> bool {
        match edge.partner() {
            Some((other, _)) => marked[other],
            None => {
                self.model().factor(edge.factor()).scope().iter().all(|&variable| marked[variable as usize])
            }
        }
    }
}

struct Sweep<'a> {
    graph: &'a Graph<'a>,
    direction: Direction,
    ascent: Ascent<'a>,
    damper: Damper,
}

impl Sweep<'_> {
    /// `K` is the label count of all variables, or 0 if it is not known.
    fn run<const K: usize>(&self, mut block: Block<'_, f64>) -> Vec<f32> {
        dispatch!(Level::new(), simd => self.run_with::<_, K>(simd, &mut block))
    }

    #[inline(always)]
    fn run_with<S: Simd, const K: usize>(&self, simd: S, block: &mut Block<'_, f64>) -> Vec<f32> {
        let graph = self.graph;
        let variables = block.variables.clone();
        let forward = self.direction == Direction::Forward;
        let nth = |step: usize| if forward { variables.start + step } else { variables.end - 1 - step };
        // Rows of a known length lie on the stack, and others on the heap.
        let mut fixed_belief = [0.0; K];
        let mut fixed_marginal = [0.0; K];
        let mut growing_belief = Vec::new();
        let mut growing_marginal = Vec::new();
        let mut scratch = Scratch::default();
        let mut second_reduced_costs = vec![0.0; if self.ascent.measure { variables.len() } else { 0 }];
        for step in 0..variables.len() {
            if graph.stop().is_set() {
                break;
            }
            if (K == 0 || K >= PREFETCH_LABELS) && step + LOOKAHEAD < variables.len() {
                self.prefetch(simd, block, nth(step + LOOKAHEAD));
            }
            let variable = nth(step);
            let [belief, marginal] = if K > 0 {
                [&mut fixed_belief[..], &mut fixed_marginal[..]]
            } else {
                let labels = graph.model().label_count(variable);
                growing_belief.resize(labels, 0.0);
                growing_marginal.resize(labels, 0.0);
                [&mut growing_belief[..], &mut growing_marginal[..]]
            };
            let (own, around) = block.open(graph.message_start(variable)..graph.message_start(variable + 1));
            let share = self.update::<_, K>(simd, variable, own, &around, [belief, marginal], &mut scratch);
            if let Some(reduced_cost) = second_reduced_costs.get_mut(variable - variables.start) {
                let best = std::mem::replace(&mut belief[rows::argmin(belief)], f64::INFINITY);
                *reduced_cost = ((rows::min(simd, belief) - best) / share) as f32;
            }
        }
        second_reduced_costs
    }

    /// Brings the messages and the unary costs of one of a block's variables into the cache.
    #[inline(always)]
    fn prefetch<S: Simd>(&self, simd: S, block: &Block<'_, f64>, variable: usize) {
        let messages = block.get(self.graph.message_start(variable)..self.graph.message_start(variable + 1));
        prefetch(simd, &messages[..messages.len().min(MOST_PREFETCHED)]);
        prefetch(simd, self.graph.unary(variable));
    }

    /// Leaves in `belief` what each factor ahead was given, and returns which share of the whole that is.
    #[inline(always)]
    fn update<S: Simd, const K: usize>(
        &self,
        simd: S,
        variable: usize,
        own: &mut [f64],
        around: &Around<'_, f64>,
        [belief, marginal]: [&mut [f64]; 2],
        scratch: &mut Scratch,
    ) -> f64 {
        let graph = self.graph;
        let labels = belief.len();
        let unary = &graph.unary(variable)[..labels];
        let edges = graph.edges_at(variable);
        let neighbours = &graph.schedule.neighbours[graph.edge_range(variable)];
        let direction = self.direction;
        let gathers = self.ascent.gathering.get(variable) == Some(&true);
        let is_open = |edge: &FactorEdge| !gathers || graph.is_among(edge, self.ascent.gathering);
        for_lanes!(simd, labels, |l, at| { l.store(belief, at, l.load(unary, at)) });
        let plain = self.damper.idle && self.ascent.rho == 0.0;
        let mut earlier = 0u32;
        let mut later = 0u32;
        for (index, (edge, neighbours)) in edges.iter().zip(neighbours).enumerate() {
            let message = &mut own[index * labels..][..labels];
            let open = is_open(edge);
            earlier += u32::from(open & neighbours.earlier);
            later += u32::from(open & neighbours.later);
            if neighbours.any_behind(direction) {
                let marginal = &mut marginal[..labels];
                match edge.partner() {
                    // An attracting Potts factor needs no table and no row for its min-marginal.
                    Some((_, at)) if edge.potts() >= 0.0 && plain => {
                        let input = around.row(at, labels);
                        let least = rows::min(simd, input);
                        for_lanes!(simd, labels, |l, at| {
                            let pulled = l.max(l.splat(least) - l.load(input, at), l.splat(-edge.potts()));
                            l.store(message, at, pulled);
                            l.store(belief, at, l.load(belief, at) - pulled);
                        });
                        continue;
                    }
                    Some((other, at)) if self.ascent.rho == 0.0 => {
                        let input = around.row(at, if K > 0 { K } else { graph.model().label_count(other) });
                        let factor = graph.model().factor(edge.factor());
                        kinds::pair_min_marginal(simd, &factor, edge.position(), input, marginal, scratch);
                    }
                    Some((_, at))
                        if K > 0
                            && let Some(values) = graph.model().factor(edge.factor()).kind().table() =>
                    {
                        let weight = graph.model().factor(edge.factor()).weight();
                        soft_minima::<S, K>(
                            simd,
                            (weight, values),
                            edge.position(),
                            around.row(at, K),
                            self.ascent.rho,
                            marginal,
                        );
                    }
                    _ => self.general_marginal(simd, edge, around, marginal, scratch),
                }
                if self.damper.idle {
                    let first = marginal[0];
                    for_lanes!(simd, labels, |l, at| {
                        l.store(message, at, l.splat(first) - l.load(marginal, at))
                    });
                } else {
                    self.damper.pull(simd, message, marginal, unary);
                }
            }
            for_lanes!(simd, labels, |l, at| {
                l.store(belief, at, l.load(belief, at) - l.load(message, at))
            });
        }
        let share = (1.0 - self.ascent.retained) / f64::from(earlier.max(later).max(1));
        self.damper.transfer(simd, belief, unary, share);
        for (index, (edge, neighbours)) in edges.iter().zip(neighbours).enumerate() {
            if neighbours.any_ahead(direction) && is_open(edge) {
                rows::add(simd, &mut own[index * labels..][..labels], belief);
            }
        }
        share
    }

    #[inline(never)]
    fn general_marginal<S: Simd>(
        &self,
        simd: S,
        edge: &FactorEdge,
        around: &Around<'_, f64>,
        out: &mut [f64],
        scratch: &mut Scratch,
    ) {
        let factor = self.graph.model().factor(edge.factor());
        let inputs = self.graph.inputs(edge, around);
        if self.ascent.rho > 0.0 {
            kinds::soft_min_marginal(simd, &factor, edge.position(), &inputs, self.ascent.rho, out, scratch);
        } else {
            kinds::min_marginal(simd, &factor, edge.position(), &inputs, out, scratch);
        }
    }
}

/// The soft min-marginal of a table over two variables with `K` labels each. Its loops unroll.
#[inline(always)]
fn soft_minima<S: Simd, const K: usize>(
    simd: S,
    (weight, values): (f64, &[f64]),
    position: usize,
    input: &[f64],
    rho: f64,
    out: &mut [f64],
) {
    let (mut offers, values, out) = ([[0.0; K]; K], &values[..K * K], &mut out[..K]);
    for (other, offers) in offers.iter_mut().enumerate() {
        for (own, offer) in offers.iter_mut().enumerate() {
            *offer =
                input[other] + weight * values[if position == 0 { own * K + other } else { other * K + own }];
        }
    }
    for_lanes!(simd, K, |l, at| {
        let mut least = l.splat(f64::INFINITY);
        for offers in &offers {
            least = l.min(least, l.load(offers, at));
        }
        let mut sum = l.splat(0.0);
        for offers in &offers {
            sum += l.exp((least - l.load(offers, at)) * l.splat(1.0 / rho));
        }
        l.store(out, at, least - l.splat(rho) * l.ln(sum));
    });
}
