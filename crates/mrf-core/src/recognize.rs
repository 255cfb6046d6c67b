//! Finding Potts, linear and quadratic costs in dense tables.

use crate::Costs;
use mrf_simd::two_sum;

/// A larger offset, in steps of the structured cost, would cancel against the rest and cost precision.
const MAX_OFFSET: f64 = 16.0;

/// A table as `scale * costs + offset`.
pub(crate) struct Structure {
    pub(crate) costs: Costs<'static>,
    pub(crate) scale: f64,
    pub(crate) offset: f64,
    pub(crate) fit: Fit,
}

/// How well a structure matches a table, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Exact,
    /// Each entry is off by at most `f64::EPSILON` of itself.
    Rounded,
    /// Each entry is within the rounding of the largest. That is no match, but the first release took it for one.
    Loose,
}

pub(crate) fn recognize(shape: &[usize], values: &[f64]) -> Option<Structure> {
    let &[rows @ (2..), columns @ (2..)] = shape else { return None };
    let entries = || {
        let table = values.chunks_exact(columns).enumerate();
        table.flat_map(|(a, row)| row.iter().enumerate().map(move |(b, &value)| (a, b, value)))
    };
    let potts = Costs::Potts { equal: values[0], unequal: values[1] };
    if entries().all(|(a, b, value)| value == potts.kind().at_pair(a, b)) {
        return Some(Structure { costs: potts, scale: 1.0, offset: 0.0, fit: Fit::Exact });
    }

    let (offset, scale) = (values[0], values[1] - values[0]);
    let farthest = if columns >= rows { values[columns - 1] } else { values[(rows - 1) * columns] };
    let truncation = (farthest - offset) / scale;
    if !(scale > 0.0 && (1.0..f64::INFINITY).contains(&truncation) && offset.abs() <= MAX_OFFSET * scale) {
        return None;
    }
    let loose_tolerance = 4.0 * f64::EPSILON * farthest.abs().max(scale);
    // Most other tables already differ at the first two pairs that are one label apart.
    if columns > 2 && (values[1] - values[columns + 2]).abs() > 4.0 * loose_tolerance {
        return None;
    }
    let fit_of = |structured: f64, value: f64| {
        let (sum, lost) = two_sum(scale * structured, offset);
        let error = ((sum - value) + lost).abs();
        if sum != value && !(value.fract() != 0.0 && (sum - value).abs() <= loose_tolerance) {
            None
        } else if error == 0.0 {
            Some(Fit::Exact)
        } else if error <= f64::EPSILON * value.abs() {
            Some(Fit::Rounded)
        } else {
            Some(Fit::Loose)
        }
    };
    let candidates = [f64::INFINITY, truncation]
        .into_iter()
        .flat_map(|truncation| [Costs::Linear { truncation }, Costs::Quadratic { truncation }]);
    candidates.into_iter().find_map(|costs| {
        let worst = |worst: Fit, (a, b, value)| Some(worst.max(fit_of(costs.kind().at_pair(a, b), value)?));
        entries().try_fold(Fit::Exact, worst).map(|fit| Structure { costs, scale, offset, fit })
    })
}

/// A pairwise function as `constant + scale * costs`, where the costs are [`Costs::POTTS`] or a distance. Less the
/// constant, each cost differs from that product by its rounding at most.
pub fn as_distance(costs: Costs<'_>) -> Option<(f64, f64, Costs<'static>)> {
    let kind = costs.kind();
    match (costs, kind.potts(), kind.distance()) {
        (_, Some([equal, unequal]), _) => {
            (unequal - equal).is_finite().then_some((equal, unequal - equal, Costs::POTTS))
        }
        (_, _, Some((1, truncation))) => Some((0.0, 1.0, Costs::Linear { truncation })),
        (_, _, Some((_, truncation))) => Some((0.0, 1.0, Costs::Quadratic { truncation })),
        (Costs::Table { shape, values }, ..) => {
            let found = recognize(shape, &values.iter().map(|value| value - values[0]).collect::<Vec<_>>())?;
            let (_, scale, distance) = as_distance(found.costs).filter(|_| found.fit == Fit::Exact)?;
            Some((values[0], found.scale * scale, distance))
        }
        _ => None,
    }
}
