//! Small models whose costs strain `f64`.

use crate::{Function, RawModel, Term};
use fastrand::Rng;

/// What strains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// A few costs are one constant from 1e9 to 1e30.
    RareBig,
    /// Most costs that are not 0 are that constant.
    CommonBig,
    /// So many are that most models must pay it.
    UnavoidableBig,
    /// Some terms have an offset of up to 1e15.
    Offset,
    /// The offsets add up to 0.
    CancellingOffsets,
    /// Costs are log-uniform from 1e-12 to 1e15, and in half of the models of either sign.
    Spread,
    /// Ties are broken by noise from 1e-7 to 1e-15.
    Noise,
    /// Integers whose sums lie near 2^53.
    LargeIntegers,
}

impl Family {
    /// Every family.
    pub const ALL: [Family; 8] = [
        Family::RareBig,
        Family::CommonBig,
        Family::UnavoidableBig,
        Family::Offset,
        Family::CancellingOffsets,
        Family::Spread,
        Family::Noise,
        Family::LargeIntegers,
    ];
}

/// A model of a family, and its plain twin: the same with `inf` for the big constant, and without offsets, spread
/// or noise.
pub fn scaled_model(family: Family, seed: u64) -> (RawModel, RawModel) {
    let rng = &mut Rng::with_seed(seed * 8 + family as u64);
    let integral = family == Family::LargeIntegers;
    let plain = if seed % 8 == 7 { plain_grid(rng, integral) } else { plain_model(rng, integral) };
    let (mut model, mut twin) = (plain.clone(), plain);
    match family {
        Family::RareBig => block(rng, &mut model, &mut twin, 0.15),
        Family::CommonBig => {
            for term in model.terms.iter_mut().skip(1) {
                costs_of(term).into_iter().filter(|cost| cost.is_finite()).for_each(|cost| *cost = 0.0);
            }
            twin = model.clone();
            block(rng, &mut model, &mut twin, 0.4);
        }
        Family::UnavoidableBig => block(rng, &mut model, &mut twin, 0.7),
        Family::Offset | Family::CancellingOffsets => {
            for _ in 0..rng.usize(1..4) {
                let offset = 10f64.powi(rng.i32(6..=15)) * if rng.bool() { 1.0 } else { -1.0 };
                shift(rng, &mut model, offset);
                if family == Family::CancellingOffsets {
                    shift(rng, &mut model, -offset);
                }
            }
        }
        Family::Spread => {
            let signed = rng.bool();
            for cost in model.terms.iter_mut().flat_map(costs_of).filter(|cost| cost.is_finite()) {
                *cost = 10f64.powf(27.0 * rng.f64() - 12.0) * if signed && rng.bool() { -1.0 } else { 1.0 };
            }
        }
        Family::Noise => {
            let (size, alone) = (10f64.powi(-rng.i32(7..=15)), rng.bool());
            for (term, plain) in
                model.terms.iter_mut().zip(&mut twin.terms).filter(|(term, _)| term.scope.len() == 1)
            {
                for (cost, plain) in costs_of(term).into_iter().zip(costs_of(plain)) {
                    *plain = if alone { 0.0 } else { *plain };
                    *cost = *plain + size * rng.f64();
                }
            }
        }
        Family::LargeIntegers => {
            let parts = [1, 2, 3, model.terms.len()][rng.usize(..4)];
            let (large, everywhere) = (((1u64 << 53) / parts as u64 - rng.u64(8..64)) as f64, rng.bool());
            rng.shuffle(&mut model.terms);
            for cost in model.terms.iter_mut().take(parts).flat_map(costs_of) {
                *cost += if everywhere || rng.u8(..4) > 0 { large } else { 0.0 };
            }
        }
    }
    (model, twin)
}

fn costs_of(term: &mut Term) -> Vec<&mut f64> {
    match &mut term.function {
        Function::Table(values) => values.iter_mut().collect(),
        Function::Potts { equal, unequal } => vec![equal, unequal],
        Function::Linear { .. } | Function::Quadratic { .. } => Vec::new(),
    }
}

/// Up to six variables, with real costs or small integers. Some models forbid tuples, weight their terms, or
/// give a scope twice.
fn plain_model(rng: &mut Rng, integral: bool) -> RawModel {
    let count = rng.usize(3..=6);
    let sizes: Vec<usize> = (0..count).map(|_| rng.usize(2..=if count > 4 { 3 } else { 4 })).collect();
    let mut scopes: Vec<Vec<usize>> = (0..count).map(|variable| vec![variable]).collect();
    scopes.extend((1..count).map(|variable| vec![rng.usize(..variable), variable]));
    let (extra, widest, repeats) =
        ([0, 2, 4, 8][rng.usize(..4)], if rng.u8(..4) == 0 { 3 } else { 2 }, rng.u8(..5) == 0);
    for _ in 0..extra {
        let arity = rng.usize(2..=widest);
        let mut scope = rng.choose_multiple(0..count, arity);
        scope.sort_unstable();
        if repeats || !scopes.contains(&scope) {
            scopes.push(scope);
        }
    }
    let (whole, hard, weighted) = (integral || rng.bool(), rng.u8(..5) == 0, !integral && rng.u8(..5) == 0);
    let term = |mut scope: Vec<usize>| {
        rng.shuffle(&mut scope);
        let (kind, weight) = (rng.u8(..8), if weighted { 0.1 + rng.f64() } else { 1.0 });
        let mut cost = || match rng.u8(..10) {
            0 if hard && scope.len() > 1 => f64::INFINITY,
            _ if whole => f64::from(rng.u8(..4)),
            _ => 2.0 * rng.f64() - 0.5,
        };
        let function = match (scope.len(), kind) {
            (2.., 0) => Function::Potts { equal: cost().min(3.0), unequal: cost() },
            (2, 1) => Function::Linear { truncation: 2.0 },
            _ => Function::Table(
                (0..scope.iter().map(|&v| sizes[v]).product()).map(|_: usize| cost()).collect(),
            ),
        };
        Term { scope, weight, function }
    };
    let terms = scopes.into_iter().map(term).collect();
    RawModel { sizes, terms }
}

/// Two rows of three variables with attracting edges, the kind of model that has engines of its own. Its linear
/// costs escape the families' changes, so the structure stays.
fn plain_grid(rng: &mut Rng, integral: bool) -> RawModel {
    let (labels, whole, diagonals) = (rng.usize(2..=3), integral || rng.bool(), rng.bool());
    let cost = |rng: &mut Rng| if whole { f64::from(rng.u8(..4)) } else { rng.f64() };
    let mut terms: Vec<Term> = (0..6)
        .map(|v| Term {
            scope: vec![v],
            weight: 1.0,
            function: Function::Table((0..labels).map(|_| cost(rng)).collect()),
        })
        .collect();
    let edges = [[0, 1], [1, 2], [3, 4], [4, 5], [0, 3], [1, 4], [2, 5], [0, 4], [1, 5], [1, 3], [2, 4]];
    for edge in &edges[..if diagonals { 11 } else { 7 }] {
        terms.push(Term {
            scope: edge.to_vec(),
            weight: cost(rng),
            function: Function::Linear { truncation: 1.0 },
        });
    }
    RawModel { sizes: vec![labels; 6], terms }
}

/// Makes a share of the factors' costs, and a smaller one of the variables', big in the model and `inf` in its twin.
fn block(rng: &mut Rng, model: &mut RawModel, twin: &mut RawModel, share: f64) {
    let big = 10f64.powi(rng.i32(9..=30));
    for (term, hard) in model.terms.iter_mut().zip(&mut twin.terms) {
        let share = if term.scope.len() == 1 { share / 4.0 } else { share };
        for (cost, hard) in costs_of(term).into_iter().zip(costs_of(hard)) {
            if cost.is_finite() && rng.f64() < share {
                (*cost, *hard) = (big, f64::INFINITY);
            }
        }
    }
}

/// Adds an offset to the costs of one unweighted term, or else as a constant.
fn shift(rng: &mut Rng, model: &mut RawModel, offset: f64) {
    let at = rng.usize(..model.terms.len());
    let term = &mut model.terms[at];
    if term.weight == 1.0 && !costs_of(term).is_empty() {
        costs_of(term).into_iter().for_each(|cost| *cost += offset);
    } else {
        model.terms.push(Term { scope: Vec::new(), weight: 1.0, function: Function::Table(vec![offset]) });
    }
}
