//! Long counts as chains of partial sums, for the methods that need tables.
//!
//! A further variable holds the count so far, and a *link* allows only its right successor. The last link has the costs. So each
//! labelling extends to just one with the same energy. A chain has no cycle, so the relaxation is the same too.

use mrf_core::plumbing::{Count, Kind, Rewriter, shape_of, tabulate, tuple_count};
use mrf_core::{Costs, Factor, Model};
use smallvec::SmallVec;

/// With more entries in one link, a count is better left to its own kernels.
const LARGEST_LINK: usize = 1 << 12;
/// A table is solved in fewer iterations than a chain, and so is better until it has this many times the entries.
const LEAST_SAVING: usize = 2;

/// What a factor of a lowered model stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LoweredFactor {
    /// The source's factor of this number.
    Whole(usize),
    /// The link of that factor at this position. Its scope is the variable there, and the sums before and after it.
    Link(usize, usize),
}

/// A model whose long counts are chains.
#[derive(Debug)]
pub struct Lowered<'m> {
    source: &'m Model,
    terms: Vec<LoweredFactor>,
    model: Model,
}

/// A factor that becomes a chain.
struct Chain<'m> {
    count: Count<'m>,
    /// The labels of a partial sum.
    sums: usize,
}

impl<'m> Chain<'m> {
    fn of(model: &Model, factor: &Factor<'m>) -> Option<Self> {
        let Kind::Count(count) = factor.kind() else { return None };
        // A sum never falls, so it need not reach a last count that is forbidden.
        let sums = (count.costs.len() - usize::from(count.cost_of(usize::MAX).is_infinite())).max(1);
        let link = tuple_count(&[sums, sums, model.most_labels(factor)]);
        let pays = link <= LARGEST_LINK
            && LEAST_SAVING * link * factor.scope().len() < tuple_count(&shape_of(model, factor));
        pays.then_some(Self { count, sums })
    }

    fn next(&self, sum: usize, counts: bool) -> usize {
        (sum + usize::from(counts)).min(self.count.costs.len() - 1)
    }
}

impl<'m> Lowered<'m> {
    /// The variables and the messages that lowering adds to a model; `None` if it has no count that gains by it.
    pub fn growth(source: &Model) -> Option<[usize; 2]> {
        (source.max_arity() > 2).then_some(())?;
        let own = |factor: Factor<'_>| {
            Some([1, 2 * Chain::of(source, &factor)?.sums].map(|each| each * factor.scope().len()))
        };
        source.factors().filter_map(own).reduce(|a, b| [a[0] + b[0], a[1] + b[1]])
    }

    /// `None` if no count gains by it, or there would be too many labels.
    pub fn new(source: &'m Model) -> Option<Self> {
        (source.unaries().len() + Self::growth(source)?[1] <= i32::MAX as usize).then_some(())?;
        let sums = source.factors().filter_map(|factor| {
            Some(std::iter::repeat_n(vec![0.0; Chain::of(source, &factor)?.sums], factor.scope().len() - 1))
        });
        let mut rewriter = Rewriter::extending(source, sums.flatten());
        let (mut factors, mut first_sum) = (Vec::new(), source.variable_count() as u32);
        let mut copied = vec![None; mrf_core::plumbing::library(source).len()];
        for (index, factor) in source.factors().enumerate() {
            let Some(chain) = Chain::of(source, &factor) else {
                let function =
                    *copied[factor.costs_id()].get_or_insert_with(|| rewriter.store(factor.costs()));
                factors.push((
                    SmallVec::from_slice(factor.scope()),
                    LoweredFactor::Whole(index),
                    factor.weight(),
                    function,
                ));
                continue;
            };
            let last = factor.scope().len() - 1;
            for (position, (&variable, counts)) in
                factor.scope().iter().zip(chain.count.by_position()).enumerate()
            {
                let sums =
                    (position.saturating_sub(1)..=position.min(last - 1)).map(|sum| first_sum + sum as u32);
                let scope: SmallVec<[u32; 4]> = [variable].into_iter().chain(sums).collect();
                let shape = &[source.label_count(variable as usize), chain.sums, chain.sums][..scope.len()];
                let values = tabulate(shape, |tuple| {
                    let after = chain.next(if position == 0 { 0 } else { tuple[1] }, counts(tuple[0]));
                    match position == last {
                        true => chain.count.cost_of(after),
                        false if after == tuple[tuple.len() - 1] => 0.0,
                        false => f64::INFINITY,
                    }
                });
                let weight = if position == last { factor.weight() } else { 1.0 };
                let function = rewriter.store(Costs::Table { shape, values: &values });
                factors.push((scope, LoweredFactor::Link(index, position), weight, function));
            }
            first_sum += last as u32;
        }
        factors.sort_unstable_by(|a, b| {
            mrf_stop::count(1);
            (&a.0, a.1).cmp(&(&b.0, b.1))
        });
        factors.iter().for_each(|(scope, _, weight, function)| rewriter.push_over(scope, *weight, *function));
        Some(Self {
            source,
            terms: mrf_stop::mapped(factors.len(), |index| factors[index].1),
            model: rewriter.finish(),
        })
    }

    /// The model that was lowered.
    pub fn source(&self) -> &'m Model {
        self.source
    }

    /// The lowered model. Its first variables are the source's.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The same with the source's limit on the energy and its rounding error, so that both have the same ln Z.
    pub fn into_model(self) -> Model {
        mrf_core::plumbing::with_limit_of(self.model, self.source)
    }

    /// What each of its factors stands for.
    pub fn terms(&self) -> &[LoweredFactor] {
        &self.terms
    }

    /// A labelling of the source as one of the lowered model, with the same energy.
    pub fn extend(&self, labels: &[usize]) -> Vec<usize> {
        let mut extended = labels.to_vec();
        for factor in self.source.factors() {
            let (Some(chain), mut sum) = (Chain::of(self.source, &factor), 0) else { continue };
            for (&variable, counts) in
                factor.scope()[..factor.scope().len() - 1].iter().zip(chain.count.by_position())
            {
                sum = chain.next(sum, counts(labels[variable as usize]));
                extended.push(sum.min(chain.sums - 1));
            }
        }
        extended
    }
}
