//! Cutting planes: triangles whose edges cannot all be at their minimum, alone or covering a longer cycle.

use super::network::{Network, Table, least};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;

/// The largest table of one triangle.
const MAX_TRIANGLE: usize = 1 << 15;
/// The most vertices that the search for one cycle visits.
const MAX_VISITS: usize = 4000;

/// Adds up to about `count` triangles that promise a gain above `threshold`. Returns how many, and the work.
/// The variables' costs should lie evenly in their tables.
pub(super) fn add_triangles(
    network: &mut Network,
    count: usize,
    threshold: f64,
    work_limit: usize,
) -> (usize, usize) {
    let mut edges = network.edges();
    let mut present: FxHashSet<[usize; 3]> =
        network.tables.iter().filter_map(|table| table.scope[..].try_into().ok()).collect();
    let mut work = 0;
    let mut chosen = frustrated_triangles(network, &edges, &present, threshold, work_limit, &mut work);
    chosen.truncate(count);
    if chosen.len() < count {
        for cycle in frustrated_cycles(network, threshold, count - chosen.len(), &mut work) {
            let hub = (0..cycle.len()).min_by_key(|&at| (network.size(cycle[at]), cycle[at])).unwrap_or(0);
            chosen.extend(
                (1..cycle.len() - 1).map(|at| [0, at, at + 1].map(|step| cycle[(hub + step) % cycle.len()])),
            );
        }
    }
    let before = present.len();
    for mut triangle in chosen {
        triangle.sort_unstable();
        let ([u, v, w], len) = (
            triangle,
            triangle.iter().fold(1usize, |len, &variable| len.saturating_mul(network.size(variable))),
        );
        if u < v && v < w && len <= MAX_TRIANGLE && present.insert(triangle) {
            for edge in [[u, v], [u, w], [v, w]] {
                edges.entry(edge).or_insert_with(|| {
                    let values = vec![0.0; network.size(edge[0]) * network.size(edge[1])];
                    network.tables.push(Table { scope: edge[..].into(), values, is_cluster: false });
                    network.tables.len() - 1
                });
            }
            network.tables.push(Table {
                scope: triangle[..].into(),
                values: vec![0.0; len],
                is_cluster: true,
            });
        }
    }
    (present.len() - before, work)
}

/// Triangles by falling gain: the least sum of their three edges.
fn frustrated_triangles(
    network: &Network,
    edges: &FxHashMap<[usize; 2], usize>,
    present: &FxHashSet<[usize; 3]>,
    threshold: f64,
    work_limit: usize,
    work: &mut usize,
) -> Vec<[usize; 3]> {
    let mut later = vec![Vec::new(); network.len()];
    for table in network.tables.iter().filter(|table| table.scope.len() == 2) {
        later[table.scope[0]].push((table.scope[1], &table.values));
    }
    let mut found = Vec::new();
    for (u, list) in later.iter().enumerate() {
        for (&(v, uv), &(w, uw)) in
            list.iter().flat_map(|first| list.iter().map(move |second| (first, second)))
        {
            *work += 10;
            let Some(&vw) =
                edges.get(&[v, w]).filter(|_| *work < work_limit && !present.contains(&[u, v, w]))
            else {
                continue;
            };
            let (width, depth, vw) = (network.size(v), network.size(w), &network.tables[vw].values);
            let mut gain = if uv.len() * depth <= MAX_TRIANGLE { f64::INFINITY } else { 0.0 };
            for (at, &first) in uv.iter().enumerate() {
                if first < gain && gain > threshold {
                    let rest = uw[at / width * depth..][..depth].iter().zip(&vw[at % width * depth..]);
                    gain = rest.fold(gain, |gain, (second, third)| gain.min(first + second + third));
                    *work += depth;
                }
            }
            *work += uv.len();
            found.extend((gain > threshold).then_some((gain, [u, v, w])));
        }
    }
    found.sort_by(|a, b| b.0.total_cmp(&a.0));
    found.into_iter().map(|(_, triangle)| triangle).collect()
}

/// Sontag's cycle search. A vertex asks whether a variable takes a certain label, and a link's weight is what
/// an edge pays for differing answers less what it pays for equal ones. A cycle with an odd number of negative
/// links must pay at least its weakest. Links are taken strongest first; one that contradicts them closes a cycle.
fn frustrated_cycles(
    network: &Network,
    threshold: f64,
    triangles: usize,
    work: &mut usize,
) -> Vec<Vec<usize>> {
    let asked: Vec<Vec<usize>> = network
        .unaries
        .iter()
        .zip(network.incidence())
        .enumerate()
        .map(|(variable, (unary, tables))| {
            let mut slacks = unary.to_vec();
            if let Some(table) =
                tables.iter().map(|&table| &network.tables[table]).find(|table| !table.is_cluster)
            {
                let (stride, size) = (network.stride(table, variable), slacks.len());
                slacks.fill(f64::INFINITY);
                table
                    .values
                    .chunks_exact(stride)
                    .zip((0..size).cycle())
                    .for_each(|(row, label)| slacks[label] = slacks[label].min(least(row)));
            }
            let mut labels: Vec<usize> = (0..slacks.len()).collect();
            labels.sort_by(|&a, &b| slacks[a].total_cmp(&slacks[b]));
            labels.truncate(if labels.len() == 2 { 1 } else { ASKED });
            labels
        })
        .collect();
    let mut links = Vec::new();
    for table in network.tables.iter().filter(|table| table.scope.len() == 2) {
        let ([u, v], width) = ([table.scope[0], table.scope[1]], network.size(table.scope[1]));
        for ((first, &a), (second, &b)) in
            asked[u].iter().enumerate().flat_map(|a| asked[v].iter().enumerate().map(move |b| (a, b)))
        {
            let mut paid = [f64::INFINITY; 2];
            for (label, row) in table.values.chunks_exact(width).enumerate() {
                let (own, others) = (usize::from(label != a), least(&row[..b]).min(least(&row[b + 1..])));
                (paid[own], paid[1 - own]) = (paid[own].min(row[b]), paid[1 - own].min(others));
            }
            *work += table.values.len() + 100;
            links.extend(
                ((paid[1] - paid[0]).abs() > threshold)
                    .then_some((paid[1] - paid[0], [u * ASKED + first, v * ASKED + second])),
            );
        }
    }
    links.sort_by(|a, b| b.0.abs().total_cmp(&a.0.abs()));

    // In the double cover, vertex 2x + s is x with answer s.
    let mut roots: Vec<usize> = (0..2 * ASKED * network.len()).collect();
    let (mut adjacent, mut cycles, mut covered) = (vec![Vec::new(); roots.len()], Vec::new(), 0);
    for (weight, [a, b]) in links {
        let (from, to) = (2 * a, 2 * b + usize::from(weight < 0.0));
        let (from_root, to_root, opposite_root) =
            (find(&mut roots, from), find(&mut roots, to), find(&mut roots, to ^ 1));
        if from_root == opposite_root {
            let path = shortest_path(&adjacent, from, to ^ 1, work).unwrap_or_default();
            covered += path.len().saturating_sub(2).max(1);
            cycles.extend((path.len() > 2).then(|| path.iter().map(|vertex| vertex / (2 * ASKED)).collect()));
            if covered >= triangles {
                break;
            }
            continue;
        }
        let mirror = find(&mut roots, from ^ 1);
        (roots[from_root], roots[mirror]) = (to_root, opposite_root);
        for (x, y) in [(from, to), (to, from), (from ^ 1, to ^ 1), (to ^ 1, from ^ 1)] {
            adjacent[x].push(y);
        }
    }
    cycles
}

/// The labels per variable that the cycle search asks about.
const ASKED: usize = 3;

fn find(roots: &mut [usize], mut at: usize) -> usize {
    while roots[at] != at {
        roots[at] = roots[roots[at]];
        at = roots[at];
    }
    at
}

fn shortest_path(adjacent: &[Vec<usize>], from: usize, to: usize, work: &mut usize) -> Option<Vec<usize>> {
    let (mut parents, mut queue) = (FxHashMap::from_iter([(from, from)]), VecDeque::from([from]));
    while !parents.contains_key(&to) {
        let vertex = queue.pop_front().filter(|_| parents.len() < MAX_VISITS)?;
        *work += 20 * adjacent[vertex].len();
        for &next in &adjacent[vertex] {
            parents.entry(next).or_insert_with(|| {
                queue.push_back(next);
                vertex
            });
        }
    }
    Some(std::iter::successors(Some(to), |&vertex| (vertex != from).then(|| parents[&vertex])).collect())
}
