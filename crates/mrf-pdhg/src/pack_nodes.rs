//! Free variables into lanes, and their offsets and messages back.

use crate::anchor::{Point, moved};
use crate::kernel::{Column, Lane, NodeTile, narrow};
use crate::layout::{LANES, Layout, Side, Tile, Tuple};
use crate::restart::SquaredDistances;
use mrf_dual::{FactorEdge, Graph};
use std::ops::Range;

/// Stands in for a degree of 0. The step is then so long that the variable jumps to its best label.
const LEAST_DEGREE: f32 = 1e-6;

/// The variables up to the end of each node tile, from the end of the one before.
pub(crate) fn spans(nodes: &Side) -> Vec<Range<usize>> {
    nodes
        .tiles
        .iter()
        .scan(0, |start, tile| Some(std::mem::replace(start, tile.span.end)..tile.span.end))
        .collect()
}

/// A variable's part of `part`, which ends with that of the tile's last variable.
fn part_of<'a>(
    part: &'a mut [f64],
    tile: &Tile,
    variable: usize,
    start_of: impl Fn(usize) -> usize,
) -> &'a mut [f64] {
    let base = start_of(tile.span.end) - part.len();
    &mut part[start_of(variable) - base..start_of(variable + 1) - base]
}

/// Where the rows of an edge start among all duals, if its factor is part of the problem.
#[inline]
fn dual_link(graph: &Graph<'_>, layout: &Layout, edge: &FactorEdge) -> Option<usize> {
    let (batch, lane) = layout.factors.find(edge.factor())?;
    let free_before = match edge.partner() {
        Some(_) => edge.position(),
        None => graph.model().factor(edge.factor()).scope()[..edge.position()]
            .iter()
            .filter(|&&v| layout.set.is_free(v as usize))
            .count(),
    };
    Some((batch.first_row + batch.shape[..free_before].iter().sum::<usize>()) * LANES + lane)
}

/// A factor whose other variables are all fixed acts as a unary cost.
pub(crate) fn pack_nodes(
    graph: &Graph<'_>,
    layout: &Layout,
    tile: &Tile,
    Point { messages, marginals }: &Point,
) -> NodeTile {
    let model = graph.model();
    let set = &*layout.set;
    let unit = 1.0 / graph.typical_cost();
    let mut data = NodeTile {
        columns: vec![Column::EXCLUDED; tile.rows.len()],
        offsets: vec![[0.0; LANES]; tile.rows.len()],
        ..NodeTile::default()
    };
    let mut costs = Vec::new();
    let mut tuple = Tuple::new();
    for batch in layout.nodes.batches_of(tile) {
        let first_link = data.links.len();
        let mut degrees = [1.0; LANES];
        data.links.resize(first_link + batch.degree(), [(layout.factors.rows * LANES) as u32; LANES]);
        for (lane, &variable) in batch.members.iter().enumerate() {
            let variable = variable as usize;
            let kept = set.labels(variable);
            let unary = graph.unary(variable);
            let masses = &marginals[model.label_range(variable)];
            let heaviest = (0..kept.len()).fold(0, |best, rank| {
                if masses[kept[rank] as usize] > masses[kept[best] as usize] { rank } else { best }
            });
            costs.clear();
            costs.extend(kept.iter().map(|&label| unary[label as usize]));
            let mut degree = 0;
            let own = graph.messages_at(variable, messages).chunks_exact(unary.len());
            for (edge, message) in graph.edges_at(variable).iter().zip(own) {
                if let Some(link) = dual_link(graph, layout, edge) {
                    data.links[first_link + degree][lane] = link as u32;
                    degree += 1;
                    for (cost, &label) in costs.iter_mut().zip(kept) {
                        *cost -= message[label as usize];
                    }
                } else {
                    let factor = model.factor(edge.factor());
                    tuple.clear();
                    tuple.extend(factor.scope().iter().map(|&v| set.labels(v as usize)[0] as usize));
                    let mut cost = |label: u32| {
                        tuple[edge.position()] = label as usize;
                        factor.cost(&tuple)
                    };
                    for (sum, &label) in costs.iter_mut().zip(kept) {
                        *sum += cost(label);
                    }
                }
            }
            degrees[lane] = (degree as f32).max(LEAST_DEGREE);
            for ((column, cost), &label) in data.columns[batch.first_tuple..].iter_mut().zip(&costs).zip(kept)
            {
                column.cost[lane] = narrow((cost - costs[heaviest]) * unit);
                column.lower[lane] = -masses[label as usize] as f32;
            }
        }
        data.degrees.push(degrees);
    }
    data
}

/// Adds a tile's offsets to its part of the messages and of the marginals.
pub(crate) fn unpack_nodes(
    graph: &Graph<'_>,
    layout: &Layout,
    tile: &Tile,
    data: &NodeTile,
    duals: &[Lane],
    messages: &mut [f64],
    marginals: &mut [f64],
) -> SquaredDistances {
    let scale = graph.typical_cost();
    let mut squares = 0.0;
    for variable in tile.span.clone() {
        let Some((batch, lane)) = layout.nodes.find(variable) else { continue };
        let kept = layout.set.labels(variable);
        let masses = part_of(marginals, tile, variable, |variable| graph.label_start(variable));
        let mut total = 0.0;
        let mut square = 0.0;
        for (at, &label) in (batch.first_tuple..).zip(kept) {
            let mass = &mut masses[label as usize];
            let offset = data.offsets[at][lane];
            *mass = moved(*mass, offset, data.columns[at].lower[lane]);
            total += *mass;
            square += f64::from(offset).powi(2);
        }
        if total > 0.0 {
            for &label in kept.iter() {
                masses[label as usize] /= total;
            }
        } else {
            masses[kept[0] as usize] = 1.0;
        }
        let own = part_of(messages, tile, variable, |variable| graph.message_start(variable));
        for (edge, message) in graph.edges_at(variable).iter().zip(own.chunks_exact_mut(masses.len())) {
            if let Some(link) = dual_link(graph, layout, edge) {
                let offsets = duals.as_flattened()[link..].iter().step_by(LANES);
                for (&label, &offset) in kept.iter().zip(offsets) {
                    message[label as usize] += scale * f64::from(offset);
                }
                squares += square;
            } else {
                // Labels without mass keep their messages, which also serve tuples outside the working set.
                let factor = graph.model().factor(edge.factor());
                let mut tuple: Tuple =
                    factor.scope().iter().map(|&v| layout.set.labels(v as usize)[0] as usize).collect();
                let mut cost = |label: usize| {
                    tuple[edge.position()] = label;
                    factor.cost(&tuple)
                };
                let heaviest = kept
                    .iter()
                    .map(|&label| label as usize)
                    .max_by(|&a, &b| masses[a].total_cmp(&masses[b]))
                    .unwrap_or(0);
                let level = cost(heaviest) + message[heaviest];
                for label in kept.iter().map(|&label| label as usize).filter(|&label| masses[label] > 0.0) {
                    message[label] = level - cost(label);
                }
            }
        }
    }
    SquaredDistances { primal: squares, dual: 0.0 }
}
