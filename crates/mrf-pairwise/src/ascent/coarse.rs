//! First messages from a coarser grid, on which reduced cost crosses a flat region in fewer sweeps.
//!
//! A block of cells becomes one variable, with the sum of their costs. Its edge in a direction has the weights of the edges
//! that a border across the block would cut. Each of those edges starts with its share of that edge's message.
//!
//! Source: Felzenszwalb and Huttenlocher (2006), "Efficient belief propagation for early vision".

use super::Ascent;
use mrf_bounds::{Edges, Pairwise};
use mrf_core::plumbing::{Budget, Held, grid_builder, sample_size, spread_sample};
use mrf_core::{GridWeights, Model};
use mrf_simd::{Level, dispatch};
use ndarray::{ArrayViewD, Slice};
use std::sync::Arc;

/// A block's length along an axis. A grid of 2 costs more than it saves, and one of 4 to 6 saves about as much.
const SIDE: usize = 3;
/// Shorter axes are left as they are.
const SHORTEST_AXIS: usize = 4 * SIDE;
/// A smaller grid is crossed soon enough.
const FEWEST_VARIABLES: usize = 1 << 14;
/// Under a mask, there must still be this many variables for each block.
const LEAST_REDUCTION: usize = 4;
/// The pairs of sweeps on the coarse grid.
const SWEEP_PAIRS: usize = 6;
/// A variable is in doubt if its second label costs less than this share of a jump in each direction. Unless most are,
/// a few sweeps decide them anyway.
const DOUBT: f64 = 0.12;
/// What a block takes beside its messages: in rows of costs, and in bytes for each direction.
const COST_ROWS: usize = 4;
const DIRECTION_BYTES: usize = 48;
/// The weights that are read at once.
const CHUNK: usize = 1 << 10;

/// The cells of a grid in blocks.
struct Blocks<'e> {
    steps: &'e [Vec<isize>],
    /// A block's length along each axis, and the shape in which the blocks lie.
    sides: Vec<usize>,
    shape: Vec<usize>,
    of_variable: Vec<u32>,
    _room: Held<'e>,
}

impl<'e> Blocks<'e> {
    /// `None` unless the edges are those of a large grid, and join cells that touch, and there is room for rows of this `stride`.
    fn new(edges: &'e Edges, stride: usize, budget: &'e Budget) -> Option<Self> {
        let (cells, steps) = edges.shape_and_steps()?;
        steps.iter().flatten().all(|length| length.abs() <= 1).then_some(())?;
        // An axis without steps holds separate images.
        let is_shrunk =
            |axis: usize| cells[axis] >= SHORTEST_AXIS && steps.iter().any(|step| step[axis] != 0);
        let sides: Vec<usize> = (0..cells.len()).map(|axis| if is_shrunk(axis) { SIDE } else { 1 }).collect();
        let shape: Vec<usize> = cells.iter().zip(&sides).map(|(size, &side)| size.div_ceil(side)).collect();
        let count: usize = shape.iter().product();
        (edges.variables() >= FEWEST_VARIABLES.max(LEAST_REDUCTION * count)).then_some(())?;
        let rows = (COST_ROWS + 2 * steps.len()) * stride * size_of::<f32>();
        let numbers = 2 * size_of::<u32>() * cells.iter().product::<usize>();
        let _room = budget.try_hold(numbers + count * (rows + DIRECTION_BYTES * steps.len()))?;

        let mut of_cell = vec![0];
        for axis in 0..cells.len() {
            let along: Vec<u32> = (0..cells[axis]).map(|at| (at / sides[axis]) as u32).collect();
            let count = shape[axis] as u32;
            let mut longer = Vec::with_capacity(of_cell.len() * along.len());
            of_cell.iter().for_each(|outer| longer.extend(along.iter().map(|inner| outer * count + inner)));
            of_cell = longer;
        }
        let of_variable = match edges.masked_cells() {
            Some((cells, _)) => cells.iter().map(|&cell| of_cell[cell as usize]).collect(),
            None => of_cell,
        };
        Some(Self { steps, sides, shape, of_variable, _room })
    }

    fn count(&self) -> usize {
        self.shape.iter().product()
    }

    /// The weight of each block's edge in a direction.
    fn weights(&self, edges: &Edges, direction: usize, per_cost: f64) -> Vec<f64> {
        let crossed = self.steps[direction].iter().zip(&self.sides).filter(|(length, _)| **length != 0);
        let per_weight = per_cost / crossed.map(|(_, &side)| side).max().unwrap_or(1) as f64;
        let (mut sums, mut weights) = (vec![0.0; self.count()], [0.0; CHUNK]);
        for (first, blocks) in (0..).step_by(weights.len()).zip(self.of_variable.chunks(weights.len())) {
            edges.read_grid_weights(first, direction, &mut weights[..blocks.len()]);
            blocks
                .iter()
                .zip(weights)
                .for_each(|(&block, weight)| sums[block as usize] += per_weight * weight);
        }
        sums
    }

    /// Their model, in the units of the `fine` rows.
    fn model(&self, fine: &Ascent<'_>) -> Option<Model> {
        let (edges, stride, cap) = (fine.pairwise.edges(), fine.messages.rows.stride, fine.edge_costs.cap);
        let mut sums = vec![0.0f32; self.count() * stride];
        dispatch!(Level::new(), _simd => {
            for (&block, row) in self.of_variable.iter().zip(fine.costs.chunks_exact(stride)) {
                mrf_stop::count(stride);
                // Without the cap, two cells could forbid all labels between them.
                for (sum, &cost) in sums[block as usize * stride..][..stride].iter_mut().zip(row) {
                    *sum += if cost < cap { cost } else { cap };
                }
            }
        });
        let mut unaries = ArrayViewD::from_shape([&self.shape[..], &[stride]].concat(), &sums).ok()?;
        unaries.slice_axis_inplace(ndarray::Axis(self.shape.len()), Slice::from(..edges.labels()));
        let mut builder = grid_builder(unaries, None).ok()?;

        let planes: Vec<Vec<f64>> = (0..self.steps.len())
            .map(|direction| self.weights(edges, direction, 1.0 / fine.scale.unit))
            .collect();
        let mut weights = Vec::new();
        for (plane, step) in planes.iter().zip(self.steps) {
            let mut view = ArrayViewD::from_shape(&self.shape[..], plane).ok()?;
            view.slice_each_axis_inplace(|axis| match step[axis.axis.index()] {
                0 => Slice::from(..),
                1 => Slice::from(..-1),
                _ => Slice::from(1..),
            });
            weights.push(view);
        }
        let costs = edges.costs(edges.sole_function()?);
        builder.add_grid_steps(self.steps, costs, GridWeights::PerAxis(&weights)).ok()?;
        builder.build().ok()
    }
}

impl Ascent<'_> {
    /// Before the first advance of a cold start: takes its messages from a coarser grid, if that should pay. Returns the work.
    pub fn start_coarse(&mut self, budget: &Budget) -> Option<f64> {
        let (edges, rows) = (self.pairwise.edges(), &self.messages.rows);
        // A block has one label, which suits only edges that attract.
        let attracts = edges.sole_function().is_some() && self.edge_costs.share_not_attracting == 0.0;
        let is_plain = !rows.has_sets && edges.cliques().is_empty() && !self.pairwise.is_shared();
        (attracts && is_plain && !self.is_warm && self.is_mostly_in_doubt()).then_some(())?;
        let blocks = Blocks::new(edges, rows.stride, budget)?;
        let model = blocks.model(self)?;
        let pairwise = Pairwise::leaving_out(&model, false).ok()?;
        (pairwise.edges().shape_and_steps()?.1 == blocks.steps).then_some(())?;
        let mut coarse = Ascent::new(&pairwise, |_| true);
        let mut work = coarse.start_coarse(budget).unwrap_or(0.0);
        for _ in 0..SWEEP_PAIRS / coarse.turns() {
            coarse.advance(None, &budget.stop);
            work += coarse.work();
        }
        self.refine(&blocks, &coarse);
        self.is_from_coarse = true;
        Some(work)
    }

    fn is_mostly_in_doubt(&self) -> bool {
        let (edges, stride) = (self.pairwise.edges(), self.messages.rows.stride);
        let limit = (DOUBT * edges.run_stride() as f64 * self.scale.jump / self.scale.unit) as f32;
        let is_in_doubt = |&variable: &usize| {
            self.costs[variable * stride..][..stride].iter().filter(|&&cost| cost < limit).count() > 1
        };
        let sample = spread_sample(edges.variables(), sample_size(edges.variables()));
        2 * sample.clone().filter(is_in_doubt).count() > sample.count()
    }

    /// Gives each edge its share of the message of its block's edge.
    fn refine(&mut self, blocks: &Blocks<'_>, coarse: &Ascent<'_>) {
        let (messages, directions) = (Arc::make_mut(&mut self.messages), blocks.steps.len());
        let (stride, given) = (messages.rows.stride, &coarse.best().values[..]);
        let mut rows = messages.values.chunks_exact_mut(stride).enumerate();
        dispatch!(Level::new(), _simd => {
            for &block in &blocks.of_variable {
                mrf_stop::count(directions * stride);
                for (coarse_edge, (edge, row)) in (block as usize * directions..).zip(rows.by_ref().take(directions)) {
                    let whole = coarse.edge_costs.at(coarse_edge).far;
                    let share = if whole.is_normal() { self.edge_costs.at(edge).far / whole } else { 0.0 };
                    for (value, given) in row.iter_mut().zip(&given[coarse_edge * stride..][..stride]) {
                        *value = share * given;
                    }
                }
            }
        });
    }
}
