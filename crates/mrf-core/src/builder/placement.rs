//! Puts a factor into canonical form: a sorted scope, and a table where no other kind will do.

use super::{Axes, LARGEST_MADE_TABLE, MAX_COUNT, ModelBuilder, SharedCosts};
use crate::costs::Kind;
use crate::error::check_costs;
use crate::library::Library;
use crate::tuples::{tabulate, tuple_count};
use crate::unaries::{SPARSE_OVERHEAD, unary};
use crate::{Costs, MAX_COST};
use mrf_simd::ExactSum;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// A count or a sparse table with no more tuples becomes a dense table. That is as quick, and every engine is at its best on those.
const MOST_TABULATED: usize = 64;

impl ModelBuilder {
    /// Adds a function of no or one variable to the constant or the unaries.
    pub(super) fn fold(&mut self, scope: &[usize], weight: f64, costs: Costs<'_>) -> Result<(), String> {
        let range = scope.first().map_or(0..1, |&variable| self.model.label_range(variable));
        let cost = |label: usize| costs.kind().at(&[label][..scope.len()]);
        if weight != 1.0 {
            check_costs(&(0..range.len()).map(|label| weigh(weight, cost(label))).collect::<Vec<_>>())?;
        }
        if scope.is_empty() {
            self.constant.add_product(if cost(0).is_finite() { weight } else { 1.0 }, cost(0));
        } else {
            range.enumerate().for_each(|(label, at)| self.add_to_label(at, weight, cost(label)));
        }
        Ok(())
    }

    /// Adds a factor of a stored function.
    pub(crate) fn place(
        &mut self,
        scope: &[usize],
        mut weight: f64,
        mut shared: SharedCosts,
    ) -> Result<(), String> {
        if shared.id as usize >= self.model.library.len() {
            return Err("its costs were shared by another builder".to_owned());
        }
        let costs = self.model.library.get(shared.id);
        self.check_fit(scope, weight, costs, shared.pair_shape)?;
        if scope.len() < 2 {
            let shape = self.shape(scope);
            let (values, error) = tabulate_sums(costs.kind(), &shape, Axes::from_slice);
            self.note_error(weight * error);
            return self.fold(scope, weight, Costs::Table { shape: &shape, values: &values });
        }
        let mut sorted: SmallVec<[u32; 4]> = scope.iter().map(|&variable| variable as u32).collect();
        let needs_table = self.needs_table(costs.kind(), scope);
        if needs_table || !scope.is_sorted_by(|a, b| a < b) {
            sorted.sort_unstable();
            if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
                return Err(format!("it names variable {} twice", pair[0]));
            }
            shared = self.transpose(scope, shared, needs_table)?;
        }
        let (magnitude, forbids) = self.extents[shared.id as usize];
        if forbids && weight < 0.0 {
            return Err("a negative weight turns its forbidden tuples into -inf".to_owned());
        } else if forbids && weight == 0.0 {
            (shared, weight) = (self.constraints_of(shared.id), 1.0);
        } else if (weight * shared.scale).abs() * magnitude > MAX_COST {
            return Err(format!("its weighted costs exceed {MAX_COST:e}"));
        }
        if self.model.list_mut().variables.len() + scope.len() > MAX_COUNT {
            return Err("the scopes hold over 2^31 variables in all".to_owned());
        }
        if shared.offset != 0.0 {
            self.constant.add_product(weight, shared.offset);
        }
        if shared.rounded
            || (shared.scale != 1.0 && weight.mul_add(shared.scale, -weight * shared.scale) != 0.0)
        {
            // An entry moves by EPSILON of itself, and the offset is its part that is no excess over the least.
            self.model.rounding.add_error(f64::EPSILON * (weight * shared.offset).abs(), 0.0);
            self.reshaped = true;
        }
        self.note_error(weight * shared.error);
        self.model.list_mut().push(&sorted, weight * shared.scale, shared.id);
        Ok(())
    }

    pub(super) fn note_error(&mut self, error: f64) {
        if error != 0.0 {
            self.model.rounding.add_error(error.abs(), 0.0);
        }
    }

    /// Whether a function is stored as a dense table over this scope. An edge stays sparse only if it is mostly between
    /// labels that are forbidden, since a solve then tabulates just the others.
    fn needs_table(&self, kind: Kind<'_>, scope: &[usize]) -> bool {
        let tuples = || tuple_count(&self.shape(scope));
        let allowed = |variable| unary(&self.model, variable).allowed(self.model.label_count(variable));
        match (kind, scope) {
            (Kind::Table(_) | Kind::Potts(_) | Kind::Distance(_), _) => false,
            (Kind::Sparse(_), [_, _]) if self.keeps_sparse_edges => false,
            (Kind::Sparse(_), &[u, v]) => {
                tuples() <= MOST_TABULATED.max(SPARSE_OVERHEAD * allowed(u) * allowed(v))
            }
            (_, [_, _]) => true,
            (Kind::CountPerLabel(_), _) => false,
            (Kind::Count(_) | Kind::Sparse(_), _) => tuples() <= MOST_TABULATED,
        }
    }

    /// The same function of the sorted scope.
    fn transpose(
        &mut self,
        scope: &[usize],
        shared: SharedCosts,
        needs_table: bool,
    ) -> Result<SharedCosts, String> {
        let kind = self.model.library.get(shared.id).kind();
        if kind.is_symmetric() && !needs_table {
            return Ok(shared);
        } else if needs_table && tuple_count(&self.shape(scope)) > LARGEST_MADE_TABLE {
            return Err(format!("it needs a table of over {LARGEST_MADE_TABLE} entries"));
        }
        let mut axes: Axes = (0..scope.len()).collect();
        axes.sort_unstable_by_key(|&axis| scope[axis]);
        let place = |position: usize| axes.partition_point(|&axis| scope[axis] < scope[position]);
        if !needs_table && let Some(moved) = kind.sorted(place) {
            self.spend(&[moved.costs().kind().indices().len()])?;
            return Ok(self.store(moved.costs()));
        }
        let shape: Axes = axes.iter().map(|&axis| self.model.label_count(scope[axis])).collect();
        let key = (shared.id, axes, shape);
        if !self.transposed.contains_key(&key) {
            let (_, axes, shape) = &key;
            self.spend(shape)?;
            let original = |labels: &[usize]| {
                let mut original = Axes::from_elem(0, axes.len());
                axes.iter().zip(labels).for_each(|(&axis, &label)| original[axis] = label);
                original
            };
            let (values, error) = tabulate_sums(self.model.library.get(shared.id).kind(), shape, original);
            let table = SharedCosts { error, ..self.store(Costs::Table { shape, values: &values }) };
            self.transposed.insert(key.clone(), table);
        }
        // Only a formula of scores has a scale here, which is -1.
        let table = self.transposed[&key];
        Ok(SharedCosts { scale: shared.scale * table.scale, offset: shared.scale * table.offset, ..table })
    }

    /// The function with every finite cost set to 0.
    fn constraints_of(&mut self, id: u32) -> SharedCosts {
        let mut library = Library::default();
        let copy = library.intern(self.model.library.get(id), &mut FxHashMap::default());
        let kind = library.get(copy).kind();
        // The fingerprints of checkpoints hold the signs of a table's zeros, and no others.
        let zero = if kind.table().is_some() { -0.0 } else { 0.0 };
        let costs: Vec<f64> = kind.parameters().iter().map(|&cost| weigh(0.0, cost) + zero).collect();
        self.store(kind.with_parameters(&costs))
    }
}

/// The table of a function, whose own tuple is the `original` of each, and the most by which an entry was rounded.
fn tabulate_sums(kind: Kind<'_>, shape: &[usize], original: impl Fn(&[usize]) -> Axes) -> (Vec<f64>, f64) {
    let mut error = 0f64;
    let values = tabulate(shape, |labels| {
        let mut sum = ExactSum::default();
        kind.for_each_summand(&original(labels), &mut |cost| sum.add(cost));
        error = error.max(sum.up() - sum.down());
        sum.nearest()
    });
    (values, error)
}

/// `weight * cost`, except that a weight of 0 keeps an infinity.
fn weigh(weight: f64, cost: f64) -> f64 {
    if weight == 0.0 && cost == f64::INFINITY { cost } else { weight * cost }
}
