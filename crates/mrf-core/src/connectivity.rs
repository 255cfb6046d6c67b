//! Which variables the factors join. A factor of weight 0 joins none.

use crate::disjoint_sets::DisjointSets;
use crate::grid_edges::GridEdges;
use crate::model::{Grid, Model, VISIT_WORK};

/// Visits the scope, the weight and the function's number of each factor that has a weight. A grid is not listed.
#[inline]
pub fn for_each_weighted(model: &Model, mut visit: impl FnMut(&[u32], f64, usize)) {
    if let Some(Grid { edges, function }) = &model.grid {
        for variable in 0..model.variable_count() {
            mrf_stop::count(VISIT_WORK * edges.directions());
            for direction in 0..edges.directions() {
                let weight = edges.weight(variable, direction);
                if weight != 0.0 {
                    visit(
                        &[variable as u32, edges.later(variable, direction) as u32],
                        weight,
                        *function as usize,
                    );
                }
            }
        }
    } else {
        let factors = model.list();
        for (index, &weight) in factors.weights.iter().enumerate().filter(|(_, weight)| **weight != 0.0) {
            mrf_stop::count(VISIT_WORK);
            visit(factors.scope(index), weight, factors.functions[index] as usize);
        }
    }
}

/// The sum of those factors' arities, less one each. A tree has one fewer of these *links* than variables.
pub fn link_count(model: &Model) -> usize {
    if let Some(grid) = &model.grid {
        return grid.edges.weighted_count();
    }
    if let Some(list) = crate::edge_list::edge_list(model) {
        return list.weights.iter().filter(|&&weight| weight != 0.0).count();
    }
    let mut links = 0;
    for_each_weighted(model, |scope, _, _| links += scope.len() - 1);
    links
}

/// Whether the model is a grid without a mask whose edges along each axis all have a weight, and so is connected.
pub fn is_full_grid(model: &Model) -> bool {
    let (Some(Grid { edges, .. }), Some(shape)) = (&model.grid, model.grid_shape()) else { return false };
    let has_axis = |axis: usize| {
        let stride = shape[axis + 1..].iter().product();
        shape[axis] == 1 || edges.offsets().is_some_and(|offsets| offsets.contains(&stride))
    };
    (0..shape.len()).all(has_axis) && edges.weighted_count() == edges.count()
}

/// The connected component of each variable, counted in the order of their first variables, and how many there are.
pub fn components(model: &Model) -> (Vec<u32>, usize) {
    let mut sets = DisjointSets::new(model.variable_count());
    match &model.grid {
        Some(Grid { edges, .. }) if edges.weighted_count() == edges.count() => join_runs(edges, &mut sets),
        _ => for_each_weighted(model, |scope, _, _| {
            scope[1..].iter().for_each(|&other| sets.join_either(scope[0], other))
        }),
    }
    sets.numbered()
}

/// One edge is enough to join two runs in each of which every variable is joined to the next.
fn join_runs(edges: &GridEdges, sets: &mut DisjointSets) {
    let is_path = |variable| edges.has_edge(variable, 0) && edges.later(variable, 0) == variable + 1;
    edges.for_each_run(|firsts, direction, second| {
        let (may_skip, mut step) = (direction > 0 && is_path(firsts.start), 0);
        while step < firsts.len() {
            let other = second + step;
            sets.join_either((firsts.start + step) as u32, other as u32);
            step = if may_skip && is_path(other) { edges.run_end(other) - second } else { step + 1 };
        }
    });
}

/// All variables, component by component, and each breadth first from a variable on its rim. Neighbours then lie near
/// each other, and each variable but a component's first follows one of its own.
pub fn breadth_first(model: &Model) -> Vec<u32> {
    // Joining a scope's first variable to the others is enough to connect them.
    let for_each_pair = |visit: &mut dyn FnMut(usize, u32)| {
        for_each_weighted(model, |scope, _, _| {
            for &other in &scope[1..] {
                visit(scope[0] as usize, other);
                visit(other as usize, scope[0]);
            }
        });
    };
    let count = model.variable_count();
    let mut starts = vec![0u32; count + 2];
    for_each_pair(&mut |variable, _| starts[variable + 2] += 1);
    for at in 2..starts.len() {
        starts[at] += starts[at - 1];
    }
    let mut neighbours = vec![0; starts[count + 1] as usize];
    for_each_pair(&mut |variable, other| {
        neighbours[starts[variable + 1] as usize] = other;
        starts[variable + 1] += 1;
    });

    let spread = |first: u32, seen: &mut [bool], order: &mut Vec<u32>| {
        let mut next = order.len();
        order.push(first);
        seen[first as usize] = true;
        while let Some(&variable) = order.get(next) {
            let own = &neighbours[starts[variable as usize] as usize..starts[variable as usize + 1] as usize];
            order.extend(own.iter().filter(|&&other| !std::mem::replace(&mut seen[other as usize], true)));
            next += 1;
        }
    };
    let (mut order, mut scouted, mut seen) =
        (Vec::with_capacity(count), vec![false; count], vec![false; count]);
    for first in 0..count {
        if !scouted[first] {
            let start = order.len();
            spread(first as u32, &mut scouted, &mut order);
            let rim = order[order.len() - 1];
            order.truncate(start);
            spread(rim, &mut seen, &mut order);
        }
    }
    order
}
