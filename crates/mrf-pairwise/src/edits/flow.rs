//! A region of a model with two labels and attracting edges, by a maximum flow in what the old flow has left of it.
//!
//! As in [`grid_cut`](crate::grid_cut), a flow f stands for the message `(0, f)`, and the source's side takes label 0.

use super::Region;
use crate::layout::FLOW_STEP_WORK;
use max_flow::{Edge, Graph};
use mrf_bounds::{EdgeMessages, Edit};
use mrf_stop::Stop;

/// An excess or a capacity below this share of the weights at a variable is what rounding has left of none.
const NOISE: f64 = 1e-13;

/// The residual network of a region.
struct Residuals {
    edges: Vec<Edge<f64>>,
    /// The flow of each of those so far.
    flows: Vec<f64>,
    /// Per node: its excess, and a zero.
    excesses: Vec<[f64; 2]>,
    /// The nodes with an arc from outside whose tail has label 0, or one to outside whose head has label 1, with those capacities.
    borders: Vec<(usize, [f64; 2])>,
}

impl Residuals {
    fn of(edit: &Edit<'_>, region: &Region, attraction: f64) -> Self {
        let (pairwise, count) = (edit.pairwise(), region.variables().len());
        let flow_along = |edge: usize, weight: f64| edit.messages().flow(edge).min(weight).max(-weight);
        let edges = count * pairwise.edges().edge_numbers().div_ceil(pairwise.edges().variables());
        let mut own = Self {
            edges: Vec::with_capacity(edges),
            flows: Vec::with_capacity(edges),
            excesses: vec![[0.0; 2]; count],
            borders: Vec::new(),
        };
        for (node, variable) in region.variables().iter().map(|&variable| variable as usize).enumerate() {
            let (mut inflow, mut weights, mut border) = (own.excesses[node][0], 0.0, [0.0; 2]);
            pairwise.edges().for_each_at(
                variable,
                #[inline(always)]
                |edge| {
                    let (weight, is_later) = (attraction * edge.weight, edge.other > variable);
                    weights += weight;
                    match region.number(edge.other) {
                        Some(other) if is_later => {
                            let flow = flow_along(edge.edge, weight);
                            own.edges.push(Edge {
                                from: node,
                                to: other,
                                capacities: [weight - flow, weight + flow]
                                    .map(|left| above_noise(left, weight)),
                            });
                            own.flows.push(flow);
                            inflow -= flow;
                            own.excesses[other][0] += flow;
                        }
                        Some(_) => {}
                        None => {
                            let (flow, label) = (
                                flow_along(edge.edge, weight) * if is_later { -1.0 } else { 1.0 },
                                edit.labels()[edge.other],
                            );
                            inflow += flow;
                            border[label] +=
                                above_noise(if label == 0 { weight - flow } else { weight + flow }, weight);
                        }
                    }
                },
            );
            // More than its edges can carry away acts like any higher excess, and would swallow the flows' digits.
            let (costs, limit) = (pairwise.unary(variable), 4.0 * weights + f64::MIN_POSITIVE);
            own.excesses[node][0] = above_noise((costs[1] - costs[0] + inflow).clamp(-limit, limit), weights);
            own.borders.extend((border != [0.0; 2]).then_some((node, border)));
        }
        own
    }
}

#[inline(always)]
fn above_noise(value: f64, weight: f64) -> f64 {
    if value.abs() > NOISE * weight { value } else { 0.0 }
}

fn solve(graph: &mut Graph<f64>, stop: &Stop) -> Option<f64> {
    while !graph.advance(FLOW_STEP_WORK) {
        (!stop.is_set()).then_some(())?;
    }
    Some(graph.value())
}

/// Makes the flow a maximum one within a region, and the labelling the best given the labels outside. Returns the variables at which
/// more flow would have to cross the border; without any, both are optimal. `None` if the model is of another kind, or at a stop.
pub fn repair_flow(edit: &mut Edit<'_>, region: &Region, stop: &Stop) -> Option<Vec<u32>> {
    let attraction = edit.pairwise().edges().attraction()?;
    let Residuals { edges, flows, mut excesses, borders } = Residuals::of(edit, region, attraction);
    let mut graph = Graph::new(excesses.len(), &edges).ok()?;
    graph.add_terminals(0, &excesses).ok()?;
    let value = solve(&mut graph, stop)?;
    let left: Vec<[f64; 2]> = (0..edges.len()).map(|edge| graph.residuals(edge)).collect();
    let changed: Vec<usize> = (0..edges.len()).filter(|&at| edges[at].capacities != left[at]).collect();
    let ends = |&at: &usize| [edges[at].from, edges[at].to].map(|node| region.variables()[node]);
    edit.rewrite(&changed.iter().map(ends).collect::<Vec<_>>(), |place, row| {
        let at = changed[place];
        row.copy_from_slice(&[0.0, flows[at] + (edges[at].capacities[0] - left[at][0])]);
    });

    // The outside now acts as terminals. What more flows then has crossed the border.
    borders.iter().try_for_each(|&(node, [source, sink])| graph.add_terminal(node, source, sink).ok())?;
    let has_crossed = solve(&mut graph, stop)? > value;
    for (&variable, with_source) in region.variables().iter().zip(graph.sides()) {
        edit.relabel(variable as usize, usize::from(!with_source));
    }
    let mut seeds = Vec::new();
    if has_crossed {
        // The cut pays for some capacity that the first flow has left.
        let label = |node: usize| usize::from(!graph.is_on_source_side(node));
        seeds.extend(
            borders
                .iter()
                .filter(|(node, capacities)| capacities[1 - label(*node)] > 0.0)
                .map(|border| border.0),
        );
        for (edge, left) in edges.iter().zip(&left) {
            excesses[edge.from][0] -= edge.capacities[0] - left[0];
            excesses[edge.to][0] += edge.capacities[0] - left[0];
            if label(edge.from) != label(edge.to) && left[label(edge.from)] > 0.0 {
                seeds.extend([edge.from, edge.to]);
            }
        }
        let noise = NOISE * edit.pairwise().edges().largest_weight() * attraction.abs();
        let is_overruled = |&node: &usize| {
            excesses[node][0].abs() > noise && (excesses[node][0] < 0.0) != (label(node) == 1)
        };
        seeds.extend((0..excesses.len()).filter(is_overruled));
    }
    Some(seeds.into_iter().map(|node| region.variables()[node]).collect())
}
