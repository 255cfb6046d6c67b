//! The working set's linear program around an anchor, from and back to the `f64` point.

use super::kernel::{Column, FactorTile, Lane, Link, NodeTile, Row, SHUT, Steps};
use super::layout::{Batch, LANES, Layout, NOWHERE, Side, Tile};
use super::working_set::WorkingSet;
use crate::projection::FactorSolver;
use mrf_core::next_tuple;
use mrf_dual::kernels::Scratch;
use mrf_dual::{End, Graph, split_by};
use rayon::prelude::*;
use simd_math::{Level, dispatch, rows};
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;

type Tuple = SmallVec<[usize; 8]>;

/// The iterate on the whole model. The masses of tuples stay in the packed problem.
pub(super) struct Point {
    pub(super) messages: Vec<f64>,
    pub(super) marginals: Vec<f64>,
}

/// How far from the anchor an epoch looks, in costs.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    /// Tuples without mass are left out if their reduced cost is higher.
    pub(super) tuples: f64,
    /// Messages move no further, which keeps the problem bounded whatever is left out.
    pub(super) messages: f64,
}

/// A factor tile's part of the anchor.
struct Anchor {
    masses: Vec<[f64; LANES]>,
    /// Per batch: the constant that the factor's reduced costs are measured from.
    levels: Vec<[f64; LANES]>,
}

pub(super) struct Packed {
    layout: Arc<Layout>,
    nodes: Vec<NodeTile>,
    factors: Vec<FactorTile>,
    masses: Vec<Vec<[f64; LANES]>>,
    levels: Vec<[f64; LANES]>,
    /// Per batch of factors: its tile.
    tile_of: Vec<u32>,
    /// The rows that each side gathers from the other. Zeros at the end serve padding lanes.
    duals: Vec<Lane>,
    reflected: Vec<Lane>,
    radius: f32,
    work: usize,
}

impl Packed {
    /// Packs `set` around `point`, with the tuples' masses from the last problem where it has them.
    pub(super) fn new(
        graph: &Graph<'_>,
        set: Arc<WorkingSet>,
        point: &mut Point,
        last: Option<&Packed>,
        reach: Reach,
    ) -> Self {
        let same_set = last.filter(|last| Arc::ptr_eq(&last.layout.set, &set));
        let layout = same_set.map_or_else(|| Arc::new(Layout::new(graph, set)), |last| last.layout.clone());
        let (nodes, factors) = (&layout.nodes, &layout.factors);
        let parts = messages_by_tile(graph, nodes, &mut point.messages);
        let node_tiles: Vec<NodeTile> = nodes
            .tiles
            .par_iter()
            .zip(parts)
            .map(|(tile, messages)| pack_nodes(graph, &layout, tile, messages, &point.marginals))
            .collect();
        let packer = FactorPacker { graph, layout: &layout, point, last, reach };
        let (factor_tiles, anchors): (Vec<FactorTile>, Vec<Anchor>) =
            factors.tiles.par_iter().map(|tile| packer.pack(tile)).unzip();
        let tuples: usize = factor_tiles.iter().map(|tile| tile.columns.len()).sum();
        let padding = nodes.widest.max(factors.widest) + 1;
        Self {
            nodes: node_tiles,
            factors: factor_tiles,
            levels: anchors.iter().flat_map(|anchor| anchor.levels.iter().copied()).collect(),
            masses: anchors.into_iter().map(|anchor| anchor.masses).collect(),
            tile_of: factors
                .tiles
                .iter()
                .zip(0..)
                .flat_map(|(tile, at)| tile.batches.clone().map(move |_| at))
                .collect(),
            duals: vec![[0.0; LANES]; factors.rows + padding],
            reflected: vec![[0.0; LANES]; nodes.rows + padding],
            radius: (reach.messages / graph.model().typical_cost()).min(1e15) as f32,
            work: 4 * tuples + 16 * (factors.rows + nodes.rows),
            layout,
        }
    }

    /// The work of one iteration, in the units of [`Graph::work`].
    pub(super) fn work(&self) -> usize {
        self.work
    }

    /// The reparametrised cost of a factor's tight tuples, if it is part of the problem.
    #[inline(always)]
    pub(super) fn level(&self, factor: usize) -> Option<f64> {
        let place = self.layout.factors.places[factor];
        (place != NOWHERE).then(|| self.levels.as_flattened()[place as usize])
    }

    /// Sets `z` to `blend[0] T(z) + blend[1] z`, and returns `|T(z) - z|`.
    pub(super) fn iterate(&mut self, weight: f64, blend: [f64; 2]) -> f64 {
        let steps =
            Steps { weight: weight as f32, blend: blend.map(|share| share as f32), radius: self.radius };
        let Layout { nodes, factors, .. } = &*self.layout;
        // Waking a second thread costs more than a small problem does.
        let grain = if self.work < 1 << 17 { usize::MAX } else { 1 };
        let parts = rows_by_tile(nodes, &mut self.reflected);
        let node_step = |((data, tile), reflected): ((&mut NodeTile, &Tile), &mut [Lane])| dispatch!(Level::new(), simd => data.step(simd, nodes.batches_of(tile), &self.duals, reflected, steps));
        let mut squares: Vec<f32> = self
            .nodes
            .par_iter_mut()
            .zip(&nodes.tiles)
            .zip(parts)
            .with_min_len(grain)
            .map(node_step)
            .collect();
        let parts = rows_by_tile(factors, &mut self.duals);
        let factor_step = |sums: &mut _, ((data, tile), duals): ((&mut FactorTile, &Tile), &mut [Lane])| dispatch!(Level::new(), simd => data.step(simd, factors.batches_of(tile), &self.reflected, duals, steps, sums));
        squares.par_extend(
            self.factors
                .par_iter_mut()
                .zip(&factors.tiles)
                .zip(parts)
                .with_min_len(grain)
                .map_init(Vec::new, factor_step),
        );
        squares.into_iter().map(f64::from).sum::<f64>().sqrt()
    }

    /// Adds the offsets to the anchor, and returns their primal and dual lengths.
    pub(super) fn unpack(&mut self, graph: &Graph<'_>, point: &mut Point) -> [f64; 2] {
        let Layout { nodes, factors, .. } = &*self.layout;
        let marginals = split_by(&spans(nodes), &mut point.marginals, |variable| graph.label_start(variable));
        let parts = messages_by_tile(graph, nodes, &mut point.messages).into_par_iter().zip(marginals);
        let node_part = |((data, tile), (messages, marginals))| {
            unpack_nodes(graph, &self.layout, (tile, data), &self.duals, messages, marginals)
        };
        let mut squares: Vec<[f64; 2]> =
            self.nodes.par_iter().zip(&nodes.tiles).zip(parts).map(node_part).collect();
        squares.par_extend(self.factors.par_iter().zip(&mut self.masses).zip(&factors.tiles).map(
            |((data, masses), tile)| {
                let mut squares = [[0f32; LANES]; 2];
                for batch in factors.batches_of(tile) {
                    for at in batch.first_tuple..batch.first_tuple + batch.shape.iter().product::<usize>() {
                        for (lane, &offset) in data.offsets[at].iter().enumerate() {
                            masses[at][lane] = moved(masses[at][lane], offset, data.columns[at].floor[lane]);
                            squares[0][lane] += batch.shape.len() as f32 * offset * offset;
                        }
                    }
                }
                for (row, duals) in data.rows.iter().zip(&self.duals[tile.rows.clone()]) {
                    (0..LANES).for_each(|lane| {
                        squares[1][lane] += duals[lane] * duals[lane] / row.step[lane].max(1e-9)
                    });
                }
                squares.map(|lanes| lanes.into_iter().map(f64::from).sum())
            },
        ));
        [0, 1].map(|side| squares.iter().map(|pair| pair[side]).sum::<f64>().sqrt())
    }
}

/// A mass after its offset; exactly zero at the floor, which `f32` only approximates.
#[inline(always)]
fn moved(mass: f64, offset: f32, floor: f32) -> f64 {
    if offset > floor { (mass + f64::from(offset)).max(0.0) } else { 0.0 }
}

fn narrow(cost: f64) -> f32 {
    (cost as f32).clamp(-0.01 * SHUT, 0.01 * SHUT)
}

/// The variables up to the end of each node tile, from the end of the one before.
fn spans(nodes: &Side) -> Vec<Range<usize>> {
    nodes
        .tiles
        .iter()
        .scan(0, |start, tile| Some(std::mem::replace(start, tile.span.end)..tile.span.end))
        .collect()
}

fn messages_by_tile<'a>(graph: &Graph<'_>, nodes: &Side, messages: &'a mut [f64]) -> Vec<&'a mut [f64]> {
    split_by(&spans(nodes), messages, |variable| graph.message_start(variable))
}

fn rows_by_tile<'a>(side: &Side, mut rows: &'a mut [Lane]) -> Vec<&'a mut [Lane]> {
    side.tiles.iter().filter_map(|tile| rows.split_off_mut(..tile.rows.len())).collect()
}

/// A variable's part of `part`, which ends with that of the tile's last variable.
fn own<'a>(
    part: &'a mut [f64],
    tile: &Tile,
    variable: usize,
    start_of: impl Fn(usize) -> usize,
) -> &'a mut [f64] {
    let base = start_of(tile.span.end) - part.len();
    &mut part[start_of(variable) - base..start_of(variable + 1) - base]
}

/// Where the rows of an end start among all duals, if its factor is part of the problem.
#[inline]
fn dual_link(graph: &Graph<'_>, layout: &Layout, end: &End) -> Option<usize> {
    let (batch, lane) = layout.factors.find(end.factor())?;
    let free_before = match end.partner() {
        Some(_) => end.slot(),
        None => graph.model().factor(end.factor()).scope()[..end.slot()]
            .iter()
            .filter(|&&v| layout.set.is_free(v as usize))
            .count(),
    };
    Some((batch.first_row + batch.shape[..free_before].iter().sum::<usize>()) * LANES + lane)
}

/// A factor whose other variables are all fixed acts as a unary cost: its message makes all kept labels tight.
fn pack_nodes(
    graph: &Graph<'_>,
    layout: &Layout,
    tile: &Tile,
    messages: &mut [f64],
    marginals: &[f64],
) -> NodeTile {
    let (model, set, unit) = (graph.model(), &*layout.set, 1.0 / graph.model().typical_cost());
    let mut data = NodeTile {
        columns: vec![Column::SHUT; tile.rows.len()],
        offsets: vec![[0.0; LANES]; tile.rows.len()],
        ..NodeTile::default()
    };
    let (mut costs, mut tuple) = (Vec::new(), Tuple::new());
    for batch in layout.nodes.batches_of(tile) {
        let (first_link, mut degrees) = (data.links.len(), [1.0; LANES]);
        data.links.resize(first_link + batch.shape[1], [(layout.factors.rows * LANES) as u32; LANES]);
        for (lane, &variable) in batch.members.iter().enumerate() {
            let variable = variable as usize;
            let (kept, unary, masses) =
                (set.labels(variable), graph.unary(variable), &marginals[model.label_range(variable)]);
            let heaviest = (0..kept.len()).fold(0, |best, rank| {
                if masses[kept[rank] as usize] > masses[kept[best] as usize] { rank } else { best }
            });
            costs.clear();
            costs.extend(kept.iter().map(|&label| unary[label as usize]));
            let mut degree = 0;
            let own = own(messages, tile, variable, |variable| graph.message_start(variable));
            for (end, message) in graph.ends(variable).iter().zip(own.chunks_exact_mut(unary.len())) {
                if let Some(link) = dual_link(graph, layout, end) {
                    data.links[first_link + degree][lane] = link as u32;
                    degree += 1;
                } else {
                    let factor = model.factor(end.factor());
                    tuple.clear();
                    tuple.extend(factor.scope().iter().map(|&v| set.labels(v as usize)[0] as usize));
                    let mut cost = |label: u32| {
                        tuple[end.slot()] = label as usize;
                        factor.cost(&tuple)
                    };
                    let level = cost(kept[heaviest]) + message[kept[heaviest] as usize];
                    kept.iter().for_each(|&label| message[label as usize] = level - cost(label));
                }
                costs.iter_mut().zip(kept).for_each(|(cost, &label)| *cost -= message[label as usize]);
            }
            // Without neighbours a variable may jump to its best label.
            degrees[lane] = (degree as f32).max(1e-6);
            for ((column, cost), &label) in data.columns[batch.first_tuple..].iter_mut().zip(&costs).zip(kept)
            {
                (column.cost[lane], column.floor[lane]) =
                    (narrow((cost - costs[heaviest]) * unit), -masses[label as usize] as f32);
            }
        }
        data.degrees.push(degrees);
    }
    data
}

fn unpack_nodes(
    graph: &Graph<'_>,
    layout: &Layout,
    (tile, data): (&Tile, &NodeTile),
    duals: &[Lane],
    messages: &mut [f64],
    marginals: &mut [f64],
) -> [f64; 2] {
    let (scale, mut squares) = (graph.model().typical_cost(), 0.0);
    for variable in tile.span.clone() {
        let Some((batch, lane)) = layout.nodes.find(variable) else { continue };
        let (kept, masses) = (
            layout.set.labels(variable),
            own(marginals, tile, variable, |variable| graph.label_start(variable)),
        );
        let (mut total, mut square) = (0.0, 0.0);
        for (at, &label) in (batch.first_tuple..).zip(kept) {
            let (mass, offset) = (&mut masses[label as usize], data.offsets[at][lane]);
            *mass = moved(*mass, offset, data.columns[at].floor[lane]);
            (total, square) = (total + *mass, square + f64::from(offset).powi(2));
        }
        if total > 0.0 {
            kept.iter().for_each(|&label| masses[label as usize] /= total);
        } else {
            masses[kept[0] as usize] = 1.0;
        }
        let own = own(messages, tile, variable, |variable| graph.message_start(variable));
        for (end, message) in graph.ends(variable).iter().zip(own.chunks_exact_mut(masses.len())) {
            if let Some(link) = dual_link(graph, layout, end) {
                let offsets = duals.as_flattened()[link..].iter().step_by(LANES);
                kept.iter()
                    .zip(offsets)
                    .for_each(|(&label, &offset)| message[label as usize] += scale * f64::from(offset));
                squares += square;
            }
        }
    }
    [squares, 0.0]
}

/// One kept label of one end of a factor. Sums of these over a tuple locate and price it.
#[derive(Clone, Copy, Default)]
struct Term {
    label: usize,
    message: f64,
    /// Its part of the tuple's position in the batch, and in the last problem's batch (`ABSENT` if it was not kept).
    position: usize,
    last_position: usize,
    /// Its row in the batch; `ABSENT` if the variable is fixed.
    row: usize,
    /// The mass of its tuples less its own, and their number.
    error: f64,
    length: f32,
}

const ABSENT: usize = 1 << 40;

struct FactorPacker<'a> {
    graph: &'a Graph<'a>,
    layout: &'a Layout,
    point: &'a Point,
    last: Option<&'a Packed>,
    reach: Reach,
}

impl FactorPacker<'_> {
    fn pack(&self, tile: &Tile) -> (FactorTile, Anchor) {
        let (model, batches) = (self.graph.model(), self.layout.factors.batches_of(tile));
        let tuples =
            batches.last().map_or(0, |batch| batch.first_tuple + batch.shape.iter().product::<usize>());
        let (columns, offsets, rows) =
            (vec![Column::SHUT; tuples], vec![[0.0; LANES]; tuples], vec![Row::default(); tile.rows.len()]);
        let mut data = FactorTile { columns, offsets, rows, links: Vec::new() };
        let mut anchor =
            Anchor { masses: vec![[0.0; LANES]; tuples], levels: Vec::with_capacity(batches.len()) };
        let (mut terms, mut solver, unit) =
            (Vec::new(), FactorSolver::new(model), 1.0 / model.typical_cost());
        for batch in batches {
            let (first_link, mut levels) = (data.links.len(), [0.0; LANES]);
            data.links.resize(first_link + batch.shape.len(), [0; LANES]);
            let (columns, masses) =
                (&mut data.columns[batch.first_tuple..], &mut anchor.masses[batch.first_tuple..]);
            for (lane, &index) in batch.members.iter().enumerate() {
                let (index, factor) = (index as usize, model.factor(index as usize));
                let last = self.last.and_then(|last| Some((last, last.layout.factors.find(index)?)));
                let sizes = self.list_terms(
                    index,
                    batch,
                    last.map(|(last, (batch, _))| (&*last.layout.set, batch)),
                    &mut terms,
                );
                self.link(index, lane, &mut data.links[first_link..]);
                let carried = last.map(|(last, (batch, lane))| {
                    let tile = last.tile_of[last.layout.factors.places[index] as usize / LANES];
                    (&last.masses[tile as usize][batch.first_tuple..], lane)
                });
                let level = self.last.and_then(|last| last.level(index)).unwrap_or_else(|| {
                    solver.for_each_tuple(&factor, &self.point.marginals, |tuple, mass| {
                        let (mut rest, mut position) = (&terms[..], 0);
                        for (&label, &size) in tuple.iter().zip(&sizes) {
                            let own = rest.split_off(..size).unwrap_or_default();
                            position += own
                                .iter()
                                .find(|term| term.label == label)
                                .map_or(ABSENT, |term| term.position);
                        }
                        masses.get_mut(position).into_iter().for_each(|cell| cell[lane] = mass);
                    });
                    self.first_level(index, &sizes, &mut terms)
                });
                levels[lane] = level;
                let huge = crate::projection::HUGE / unit;
                for_each_tuple(&factor, &sizes, &mut terms, |cost, position, last_position| {
                    let mass = &mut masses[position][lane];
                    if let Some((carried, lane)) = carried.filter(|_| last_position < ABSENT) {
                        *mass = carried[last_position][lane];
                    }
                    if cost - level > if *mass > 0.0 { huge } else { self.reach.tuples } {
                        *mass = 0.0;
                        return None;
                    }
                    (columns[position].cost[lane], columns[position].floor[lane]) =
                        (narrow((cost - level) * unit), -*mass as f32);
                    Some(*mass)
                });
                for term in terms.iter().filter(|term| term.row != ABSENT) {
                    let row = &mut data.rows[batch.first_row - tile.rows.start + term.row];
                    (row.error[lane], row.step[lane]) = (term.error as f32, 1.0 / (term.length + 1.0));
                }
            }
            anchor.levels.push(levels);
        }
        (data, anchor)
    }

    fn link(&self, factor: usize, lane: usize, links: &mut [Link]) {
        let free = self
            .graph
            .model()
            .factor(factor)
            .scope()
            .iter()
            .filter_map(|&v| self.layout.nodes.find(v as usize));
        links
            .iter_mut()
            .zip(free)
            .for_each(|(link, (batch, node_lane))| link[lane] = (batch.first_row * LANES + node_lane) as u32);
    }

    /// Lists the terms of each end of a factor, end by end, and returns how many each end has.
    #[inline]
    fn list_terms(
        &self,
        factor: usize,
        batch: &Batch,
        last: Option<(&WorkingSet, &Batch)>,
        terms: &mut Vec<Term>,
    ) -> Tuple {
        let (model, set) = (self.graph.model(), &*self.layout.set);
        let (mut axes, mut stride, mut row) = (batch.shape.iter(), batch.shape.iter().product::<usize>(), 0);
        let last_shape = last.map_or(&[][..], |(_, batch)| &batch.shape);
        let mut last_axis = 0;
        terms.clear();
        let ends = model.factor(factor).scope().iter().zip(self.graph.factor_messages(factor));
        ends.map(|(&variable, &message)| {
            let (variable, first_row) = (variable as usize, row);
            let (kept, free, masses) = (
                set.labels(variable),
                set.is_free(variable),
                &self.point.marginals[model.label_range(variable)],
            );
            if let Some(&size) = if free { axes.next() } else { None } {
                (stride, row) = (axes.clone().product(), row + size);
            }
            let last_kept = last.map_or(&[][..], |(set, _)| set.labels(variable));
            last_axis += usize::from(last.is_some_and(|(set, _)| set.is_free(variable)));
            let (last_stride, mut last_rank) = (last_shape[last_axis..].iter().product::<usize>(), 0);
            for (rank, &label) in kept.iter().enumerate() {
                while last_kept.get(last_rank).is_some_and(|&old| old < label) {
                    last_rank += 1;
                }
                terms.push(Term {
                    label: label as usize,
                    message: self.point.messages[(message + label) as usize],
                    position: rank * stride,
                    last_position: if last_kept.get(last_rank) == Some(&label) {
                        last_rank * last_stride
                    } else {
                        ABSENT
                    },
                    row: if free { first_row + rank } else { ABSENT },
                    error: -masses[label as usize],
                    length: 0.0,
                });
            }
            kept.len()
        })
        .collect()
    }

    /// The least cost of a kept tuple, unless all of them are far above the factor's true minimum.
    fn first_level(&self, index: usize, sizes: &[usize], terms: &mut [Term]) -> f64 {
        let (factor, mut least) = (self.graph.model().factor(index), f64::INFINITY);
        for_each_tuple(&factor, sizes, terms, |cost, _, _| {
            least = least.min(cost);
            None
        });
        let ends = self.graph.ends(factor.scope()[0] as usize);
        if let (true, Ok(at)) = (self.layout.set.stiff, ends.binary_search_by_key(&index, End::factor)) {
            let (mut best, messages) = (
                vec![0.0; self.graph.model().label_count(factor.scope()[0] as usize)],
                &self.point.messages[..],
            );
            let own = &messages[self.graph.factor_messages(index)[0] as usize..];
            least = least.min(self.reach.tuples + dispatch!(Level::new(), simd => {
                self.graph.min_marginal(simd, &ends[at], messages, &mut best, &mut Scratch::default());
                rows::min_of_sum(simd, &best, 1.0, own)
            }));
        }
        least
    }
}

/// Visits every kept tuple with its reparametrised cost and its two positions. If the visitor returns a
/// mass, the tuple counts towards the error and the length of its terms.
#[inline(always)]
fn for_each_tuple(
    factor: &mrf_core::Factor<'_>,
    sizes: &[usize],
    terms: &mut [Term],
    mut visit: impl FnMut(f64, usize, usize) -> Option<f64>,
) {
    let (outer_sizes, width) = (&sizes[..sizes.len() - 1], sizes[sizes.len() - 1]);
    let (outer, inner) = terms.split_at_mut(terms.len() - width);
    let mut line = |shared: &mut Term, cost: &mut dyn FnMut(usize) -> f64| {
        for term in inner.iter_mut() {
            let cost = cost(term.label) + shared.message + term.message;
            if let Some(mass) =
                visit(cost, shared.position + term.position, shared.last_position + term.last_position)
            {
                (term.error, term.length, shared.error, shared.length) =
                    (term.error + mass, term.length + 1.0, shared.error + mass, shared.length + 1.0);
            }
        }
    };
    if outer_sizes.len() == 1 {
        for shared in outer {
            let first = shared.label;
            line(shared, &mut |label| factor.pair_cost(first, label));
        }
        return;
    }
    let (mut ranks, mut tuple) = (Tuple::from_elem(0, outer_sizes.len()), Tuple::from_elem(0, sizes.len()));
    loop {
        let chosen = ranks
            .iter()
            .zip(outer_sizes)
            .scan(0, |start, (rank, size)| Some(std::mem::replace(start, *start + size) + rank));
        let mut shared = Term::default();
        for (slot, at) in chosen.clone().enumerate() {
            tuple[slot] = outer[at].label;
            shared.message += outer[at].message;
            shared.position += outer[at].position;
            shared.last_position += outer[at].last_position;
        }
        line(&mut shared, &mut |label| {
            tuple[outer_sizes.len()] = label;
            factor.cost(&tuple)
        });
        chosen.for_each(|at| {
            (outer[at].error, outer[at].length) =
                (outer[at].error + shared.error, outer[at].length + shared.length)
        });
        if !next_tuple(&mut ranks, outer_sizes) {
            return;
        }
    }
}
