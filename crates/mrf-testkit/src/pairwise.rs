//! Pairwise models with the cost functions, weights and label sets that people use.

use crate::{Function, RawModel, Term};
use fastrand::Rng;

const INF: f64 = f64::INFINITY;

/// The cost of two labels among so many.
pub type PairCost = fn(usize, usize, usize) -> f64;

fn apart(a: usize, b: usize) -> f64 {
    a.abs_diff(b) as f64
}

/// Tables that are convex in the difference of their labels.
pub const CONVEX_TABLES: [(&str, PairCost); 6] = [
    ("levels", |a, b, labels| (a as f64 / labels as f64 - b as f64 / labels as f64).abs()),
    ("huber", |a, b, _| if apart(a, b) <= 2.0 { apart(a, b).powi(2) } else { 4.0 * apart(a, b) - 4.0 }),
    ("shifted", |a, b, _| apart(a + 1, b)),
    (
        "lopsided",
        |a, b, _| if a < b { 3.0 * apart(a, b) } else { 0.5 * apart(a, b) + 0.25 * apart(a, b).powi(2) },
    ),
    ("dead zone", |a, b, _| (apart(a, b) - 1.0).max(0.0)),
    ("bounded slope", |a, b, _| if apart(a, b) <= 2.0 { apart(a, b) } else { INF }),
];

/// Tables that are not.
pub const OTHER_TABLES: [(&str, PairCost); 13] = [
    ("nudged", |a, b, labels| if a.abs_diff(b) + 1 == labels { 0.99 } else { apart(a, b).min(1.0) }),
    ("reward", |a, b, _| -f64::from(a == b)),
    ("repelling", |a, b, _| f64::from(a == b)),
    ("two penalties", |a, b, _| [0.0, 1.0, 8.0][a.abs_diff(b).min(2)]),
    ("short ramp", |a, b, _| if apart(a, b) <= 11.0 { apart(a, b) } else { 30.0 }),
    ("truncated huber", |a, b, labels| CONVEX_TABLES[1].1(a, b, labels).min(41.0)),
    ("concave", |a, b, _| apart(a, b).sqrt()),
    ("cyclic", |a, b, labels| apart(a, b).min(labels as f64 - apart(a, b))),
    ("truncated cyclic", |a, b, labels| apart(a, b).min(labels as f64 - apart(a, b)).min(5.5) / 3.0),
    ("planar", |a, b, _| (apart(a / 5, b / 5) + apart(a % 5, b % 5)).min(3.0)),
    ("scattered", |a, b, _| ((a * 7 + b * b * 3 + a * b) % 11) as f64 / 4.0 - 1.0),
    ("left to right", |a, b, _| if (a..a + 3).contains(&b) { apart(a, b) } else { INF }),
    ("all different", |a, b, _| if a == b { INF } else { 0.0 }),
];

/// A table of one of those on variables with these label counts.
pub fn table_of(cost: PairCost, [rows, columns]: [usize; 2]) -> Vec<f64> {
    (0..rows * columns).map(|at| cost(at / columns, at % columns, rows.max(columns))).collect()
}

/// What a model of [`varied_pairwise`] is like.
#[derive(Clone, Copy, Debug)]
pub struct Variety {
    /// Its variables lie in a grid of this shape. Some models have diagonal edges too, or another numbering.
    pub shape: [usize; 2],
    /// The most labels of a variable.
    pub labels: usize,
    /// Whether all its costs are convex.
    pub is_convex: bool,
}

fn scopes(rng: &mut Rng, [height, width]: [usize; 2]) -> Vec<[usize; 2]> {
    let mut numbers: Vec<usize> = (0..height * width).collect();
    if rng.u8(..3) == 0 {
        rng.shuffle(&mut numbers);
    }
    let steps = &[[0, 1], [1, 0], [1, 1]][..rng.usize(2..=3)];
    let edges = (0..height * width).flat_map(|at| steps.iter().map(move |step| (at, step)));
    let inside = edges.filter(|(at, [down, right])| at / width + down < height && at % width + right < width);
    inside.map(|(at, [down, right])| [numbers[at], numbers[at + down * width + right]]).collect()
}

fn unary(rng: &mut Rng, labels: usize, is_convex: bool, ban: Option<f64>) -> Vec<f64> {
    let (centre, spread) = (rng.f64() * labels as f64, 0.25 + rng.f64());
    let mut costs: Vec<f64> = match (is_convex, rng.u8(..3)) {
        (true, 0) => vec![0.0; labels],
        (true, power) => {
            (0..labels).map(|label| (spread * (label as f64 - centre)).abs().powi(power.into())).collect()
        }
        (false, _) => (0..labels).map(|_| 4.0 * rng.f64()).collect(),
    };
    if let Some(ban) = ban {
        let (first, count) = (rng.usize(..labels), rng.usize(1..=4));
        let allowed = if is_convex || rng.bool() {
            (first..first + count).collect()
        } else {
            rng.choose_multiple(0..labels, count)
        };
        (0..labels).filter(|label| !allowed.contains(label)).for_each(|label| costs[label] = ban);
    }
    costs
}

/// A model whose edges share one function, a few or none. Some have negative or huge weights, constants in their
/// functions, banned labels, or differing label counts, and all have any scale.
pub fn varied_pairwise(seed: u64, Variety { shape, labels, is_convex }: Variety) -> RawModel {
    let rng = &mut Rng::with_seed(seed);
    let scale = [1.0, 1.0, 1e-9, 0.1, 3e11][rng.usize(..5)];
    let is_uneven = !is_convex && rng.u8(..5) == 0;
    let sizes: Vec<usize> =
        (0..shape[0] * shape[1]).map(|_| if is_uneven { rng.usize(1..=labels) } else { labels }).collect();
    let ban = [None, None, Some(INF), Some(1e7)][rng.usize(..4)].filter(|_| !is_convex);
    let mut terms = Vec::new();
    for (variable, &size) in sizes.iter().enumerate() {
        let ban = ban.or((rng.u8(..12) == 0).then_some(INF));
        let costs = unary(rng, size, is_convex, ban).iter().map(|cost| scale * cost).collect();
        terms.push(Term { scope: vec![variable], weight: 1.0, function: Function::Table(costs) });
    }
    let tables =
        if is_convex { CONVEX_TABLES.to_vec() } else { [&CONVEX_TABLES[..], &OTHER_TABLES].concat() };
    let kinds: Vec<usize> =
        (0..[1, 1, 2, 9][rng.usize(..4)]).map(|_| rng.usize(..tables.len() + 4)).collect();
    let constant = [0.0, 0.0, -2.5, 1e9][rng.usize(..4)];
    let (has_negative, has_huge) = (!is_convex && rng.u8(..4) == 0, rng.u8(..4) == 0);
    for scope in scopes(rng, shape) {
        let (kind, shape) = (kinds[rng.usize(..kinds.len())], scope.map(|variable| sizes[variable]));
        let truncation = if is_convex { INF } else { 6.5 };
        let function = match (kind.checked_sub(tables.len()), is_convex) {
            (None, _) => {
                Function::Table(table_of(tables[kind].1, shape).iter().map(|cost| cost + constant).collect())
            }
            (Some(0), false) => Function::Potts { equal: constant, unequal: constant + 1.0 },
            (Some(1), false) => Function::Table((0..shape[0] * shape[1]).map(|_| 2.0 * rng.f64()).collect()),
            (Some(0 | 2), _) => Function::Linear { truncation },
            _ => Function::Quadratic { truncation },
        };
        let forbids = matches!(&function, Function::Table(values) if values.contains(&INF));
        let weight = match rng.u8(..8) {
            0 if has_negative && !forbids => -1.0,
            1 if has_huge => 1e6,
            2 if !forbids => 0.0,
            _ => 1.0,
        };
        terms.push(Term { scope: scope.to_vec(), weight: scale * weight * (0.2 + rng.f64()), function });
    }
    RawModel { sizes, terms }
}
