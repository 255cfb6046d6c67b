//! Taking each term's least cost out of a model.

use super::{Shifted, shift_unaries};
use crate::graph::FactorGraph;
use crate::ranges::{CostRange, factor_ranges, least_by};
use mrf_core::plumbing::{Rewriter, rounding_error, shape_of, tabulate, tuple_count};
use mrf_core::{Costs, Factor, Model};
use mrf_simd::ExactSum;
use rustc_hash::FxHashMap;
use std::borrow::Cow;

/// The largest table that is written out to take the minimum from a formula, such as a repelling distance.
const MAX_SHIFTED_TABLE: usize = 1 << 8;

impl<'m> Shifted<'m> {
    /// Takes out the constant and each term's least cost. Messages mean the same in both models.
    pub fn without_minima(given: &'m Model) -> Self {
        Self::without_minima_over(given, given.unaries(), f64::NEG_INFINITY)
    }

    /// The same over the labels that propagation has left, for each variable and for each factor with a cost below
    /// `reward`. Taking out a reward that cannot be had would round the other costs away.
    pub fn without_live_minima(graph: &FactorGraph<'m>, reward: f64) -> Self {
        Self::without_minima_over(graph.model(), graph.unaries(), reward)
    }

    /// `unaries` are the given ones, but for infinity at labels that no feasible point has.
    fn without_minima_over(given: &'m Model, unaries: &[f64], reward: f64) -> Self {
        let (mut offset, shifted) = shift_unaries(given, unaries);
        let mut shifter =
            Shifter { given, rewriter: Rewriter::new(given, shifted), known: FxHashMap::default() };
        for (factor, range) in given.factors().zip(factor_ranges(given)) {
            if !(range.least < reward && shifter.push_live(&factor, range.least, unaries, &mut offset)) {
                shifter.push(&factor, &mut offset);
            }
        }
        if !offset.nearest().is_finite() {
            return Self::unchanged(given);
        }
        Self { given, model: Cow::Owned(shifter.rewriter.finish()), offset, error: rounding_error(given) }
    }
}

/// Takes the minima out of factors. A function stays shared, and keeps its weight.
struct Shifter<'m> {
    given: &'m Model,
    rewriter: Rewriter,
    /// By function and sign of the weight: the shifted function, and what was taken from it.
    known: FxHashMap<(usize, bool), (u32, f64)>,
}

impl Shifter<'_> {
    /// Gives a factor a table of its own, if its `least` cost needs a label that is infinite in `unaries`.
    fn push_live(&mut self, factor: &Factor<'_>, least: f64, unaries: &[f64], offset: &mut ExactSum) -> bool {
        let (given, kind, weight, shape) =
            (self.given, factor.kind(), factor.weight(), shape_of(self.given, factor));
        let is_small = tuple_count(&shape) <= MAX_SHIFTED_TABLE;
        if !(kind.table().is_some() || (kind.lists_costs() && is_small)) {
            return false;
        }
        let is_live = |tuple: &[usize]| {
            let unary =
                |(&variable, &label): (&u32, &usize)| unaries[given.label_range(variable as usize)][label];
            factor.scope().iter().zip(tuple).map(unary).all(f64::is_finite)
        };
        let sign = weight.signum();
        let taken = sign
            * least_by(
                &tabulate(&shape, |tuple| if is_live(tuple) { sign * kind.at(tuple) } else { f64::INFINITY }),
                |cost| cost,
            );
        if !taken.is_finite() || weight * taken == least {
            return false;
        }
        // What is forbidden stays so, and both models are then lifted alike.
        let is_kept = |tuple: &[usize]| is_live(tuple) || kind.at(tuple).is_infinite();
        let values = tabulate(&shape, |tuple| if is_kept(tuple) { kind.at(tuple) - taken } else { 0.0 });
        let function = self.rewriter.store(Costs::Table { shape: &shape, values: &values });
        offset.add_product(weight, taken);
        self.rewriter.push(factor, weight, function);
        true
    }

    fn push(&mut self, factor: &Factor<'_>, offset: &mut ExactSum) {
        let weight = factor.weight();
        let rewriter = &mut self.rewriter;
        let kind = factor.kind();
        let range = || CostRange::of(&kind.values(self.given.most_labels(factor)));
        let extreme = || if weight < 0.0 { range().largest } else { range().least };
        let shape = shape_of(self.given, factor);
        if !kind.lists_costs() && tuple_count(&shape) <= MAX_SHIFTED_TABLE && extreme() != 0.0 {
            let least = weight * extreme();
            let values = tabulate(&shape, |labels| factor.cost(labels) - least);
            let function = rewriter.store(Costs::Table { shape: &shape, values: &values });
            offset.add(least);
            return rewriter.push(factor, 1.0, function);
        }
        let &mut (function, taken) =
            self.known.entry((factor.costs_id(), weight < 0.0)).or_insert_with(|| {
                if !kind.lists_costs() {
                    return (rewriter.store(factor.costs()), 0.0);
                }
                let taken = extreme();
                (rewriter.store_changed(kind, |cost| cost - taken), taken)
            });
        offset.add_product(weight, taken);
        rewriter.push(factor, weight, function);
    }
}
