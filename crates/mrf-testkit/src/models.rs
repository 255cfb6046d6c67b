//! Models small enough for brute force.

use fastrand::Rng;
use mrf_core::{Costs, Model, ModelBuilder};

/// Which variables share factors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Shape {
    Chain,
    Star,
    Grid,
    Complete,
    /// Factors over three variables that form a tree.
    HigherTree,
    /// Overlapping factors over two to four variables.
    Higher,
}

/// Every shape.
pub const SHAPES: [Shape; 6] =
    [Shape::Chain, Shape::Star, Shape::Grid, Shape::Complete, Shape::HigherTree, Shape::Higher];

/// What the factors cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Random tables.
    Dense,
    /// Potts costs of either sign.
    Potts,
    /// Truncated linear and quadratic costs of either sign.
    Distance,
    /// Small integers, with many ties.
    Ties,
    /// Some tuples and labels are forbidden; the model may be infeasible.
    Hard,
    /// Some tuples and labels cost 1e20, but not those of one labelling.
    Huge,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Kind; 6] = [Kind::Dense, Kind::Potts, Kind::Distance, Kind::Ties, Kind::Hard, Kind::Huge];
}

/// A model with mixed label counts.
pub fn random_model(shape: Shape, kind: Kind, seed: u64) -> Model {
    let rng = &mut Rng::with_seed(seed.wrapping_mul(7919) + 100 * shape as u64 + kind as u64);
    let pairs = |count: usize| (0..count).flat_map(move |v| (0..v).map(move |u| vec![u, v]));
    let (count, mut scopes): (usize, Vec<Vec<usize>>) = match shape {
        Shape::Chain => (6, (1..6).map(|v| vec![v - 1, v]).collect()),
        Shape::Star => (6, [0, 1, 3, 4, 5].map(|v| vec![2, v]).into()),
        Shape::Grid => {
            (9, pairs(9).filter(|e| e[1] == e[0] + 3 || (e[1] == e[0] + 1 && e[1] % 3 != 0)).collect())
        }
        Shape::Complete => (6, pairs(6).collect()),
        Shape::HigherTree => (7, vec![vec![0, 1, 2], vec![2, 3, 4], vec![1, 5, 6]]),
        Shape::Higher => (7, (0..8).map(|at| rng.choose_multiple(0..7, 2 + at % 3)).collect()),
    };
    let most = if shape == Shape::Grid { 3 } else { 4 };
    let sizes: Vec<usize> =
        (0..count).map(|_| if rng.u8(..20) == 0 { 1 } else { rng.usize(2..=most) }).collect();
    let mut builder = ModelBuilder::new(&sizes).unwrap();
    let blocked_share = [0.1, 0.25, 0.45][seed as usize % 3];
    scopes.extend((0..count).map(|variable| vec![variable]));
    for mut scope in scopes {
        rng.shuffle(&mut scope);
        let shape: Vec<usize> = scope.iter().map(|&variable| sizes[variable]).collect();
        let (spread, share) = if scope.len() == 1 { (0.3, 0.08) } else { (2.0, blocked_share) };
        let entry = |at| match (kind, rng.f64() < share) {
            (Kind::Ties, _) => f64::from(rng.u8(..3)),
            (Kind::Hard, true) => f64::INFINITY,
            (Kind::Huge, true) if at > 0 => 1e20,
            _ => spread * (rng.f64() - 0.3),
        };
        let values: Vec<f64> = (0..shape.iter().product::<usize>()).map(entry).collect();
        let (weight, truncation) = (2.0 * rng.f64() - 1.0, [1.5, 4.0, f64::INFINITY][rng.usize(..3)]);
        let (weight, costs) = match (kind, scope.len()) {
            (Kind::Potts, 2..) | (Kind::Distance, 3..) => (weight, Costs::POTTS),
            (Kind::Distance, 2) if rng.bool() => (weight, Costs::Linear { truncation }),
            (Kind::Distance, 2) => (weight, Costs::Quadratic { truncation }),
            _ => (1.0, Costs::Table { shape: &shape, values: &values }),
        };
        builder.add_factor(&scope, weight, costs).unwrap();
    }
    builder.add_constant(f64::from(rng.i8(-2..3))).unwrap();
    builder.build().unwrap()
}
