//! The best points so far, and what they prove.

mod edits;
mod evidence;

pub use evidence::{Dual, Primal};

use crate::clusters::Clusters;
use crate::constraints::proof_of_emptiness;
use crate::error_bound::{COST_ERROR, EXACT_INTEGERS, ROUNDOFF};
use crate::forest::Forest;
use crate::graph::FactorGraph;
use crate::lifted::Lifted;
use crate::lowered::Lowered;
use crate::near_ties;
use crate::pairwise::{EdgeMessages, Pairwise, SparsePoint};
use crate::parts::lower_total;
use crate::precision::Precision;
use crate::primal::{PointValue, Repair, project_nodes, value_and_repair};
use crate::ranges::{ceiling, cheapest_labels, floor};
use crate::reduced_costs::ReducedCosts;
use crate::regions::Regions;
use crate::shifted::Shifted;
use mrf_core::Model;
use mrf_core::plumbing::Budget;
use mrf_core::plumbing::{are_valid, exact_energy, is_whole};
use mrf_simd::ExactSum;
use mrf_stop::Stop;
use std::sync::Arc;

/// A bound on integer energies that is rounded up may lie this far below the best: just short of 1.
const INTEGER_MARGIN: f64 = 1.0 - 1.0 / 1024.0;
/// A search may give away one part in this many of the tolerance. More prunes sooner, and leaves less for rounding.
const TOLERANCE_PARTS: f64 = 4.0;

/// What is proved. A bound that was not found is infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claims {
    /// At most the relaxation's optimum.
    pub lower: f64,
    /// At least the relaxation's optimum.
    pub upper: f64,
    /// See [`PointValue::feasibility_error`].
    pub feasibility_error: f64,
    /// The energy of the best labelling.
    pub energy: f64,
    /// At most the energy of any labelling.
    pub energy_lower: f64,
    /// The value of the latest projected point.
    pub projected: f64,
}

/// The points behind a certificate's claims.
#[derive(Debug)]
pub struct Points {
    /// Those of the lower bound, if they were kept.
    pub messages: Option<Vec<f64>>,
    /// Those of the upper bound, unless its point is the labelling or there is none.
    pub marginals: Option<Vec<f64>>,
    /// In their place, if that point was offered so.
    pub sparse_point: Option<SparsePoint>,
    /// The best labelling of finite energy.
    pub labels: Option<Vec<usize>>,
}

/// The best labelling.
#[derive(Debug)]
struct Labelling {
    labels: Vec<usize>,
    given_energy: ExactSum,
    shifted_energy: f64,
    /// The sum of the magnitudes of its shifted costs.
    magnitude: f64,
    /// How far a bound may lie below the energy and still meet it.
    tolerance: f64,
    /// The rounding error of the energy's sum, were its terms no integers.
    rounding: f64,
}

/// A tighter relaxation that has taken the place of the local polytope in the claims.
#[derive(Debug)]
struct Tightened {
    clusters: Clusters,
    lower: f64,
    dual: Dual,
    /// The node marginals of the lifted model's further variables.
    further_marginals: Vec<f64>,
}

/// Takes points, never numbers, and keeps the best. The one exception is [`accept_search_bound`].
///
/// Points and values are those of the shifted model, unless a name says otherwise.
///
/// [`accept_search_bound`]: Self::accept_search_bound
#[derive(Debug)]
pub struct Certificate<'a> {
    shifted: &'a Shifted<'a>,
    /// The model, if it is one slab of the grid that the claims speak of.
    shared: Option<&'a Pairwise<'a>>,
    precision: Precision,
    /// No feasible point costs as much, so a lower bound there proves that there is none.
    ceiling: f64,
    lower: f64,
    /// The messages of `lower`; `None` if whoever offered them still has them.
    messages: Option<Vec<f64>>,
    dual: Dual,
    evaluated: Option<edits::Evaluated>,
    relaxed: PointValue,
    /// The point of `relaxed`, unless that is `sparse_point`.
    marginals: Vec<f64>,
    sparse_point: Option<SparsePoint>,
    /// The hint under which the plans of `marginals` were found, and what made them exactly feasible.
    big_m: f64,
    repair: Option<Arc<Repair>>,
    keeps_evidence: bool,
    projected: f64,
    best: Option<Labelling>,
    tightened: Option<Tightened>,
    search_bound: f64,
    /// Whether every labelling that could be better than the best has been tried.
    ties_settled: bool,
}

impl<'a> Certificate<'a> {
    /// Starts without any bound.
    pub fn new(shifted: &'a Shifted<'a>) -> Self {
        Self::with_precision(shifted, Precision::new(shifted.given()))
    }

    fn with_precision(shifted: &'a Shifted<'a>, precision: Precision) -> Self {
        let model = shifted.model();
        Self {
            shifted,
            shared: None,
            precision,
            evaluated: None,
            ceiling: if model.forbids_tuples() { ceiling(model) } else { f64::INFINITY },
            lower: f64::NEG_INFINITY,
            messages: None,
            dual: Dual::Unknown,
            big_m: f64::INFINITY,
            repair: None,
            keeps_evidence: false,
            relaxed: PointValue::NONE,
            marginals: Vec::new(),
            sparse_point: None,
            projected: f64::INFINITY,
            best: None,
            tightened: None,
            search_bound: f64::NEG_INFINITY,
            ties_settled: false,
        }
    }

    /// Starts a certificate for the grid of which `pairwise` is one slab; `shifted` is its model, unchanged.
    /// All processes must then make the same offers, and they get the same claims.
    pub fn for_slab(shifted: &'a Shifted<'a>, pairwise: &'a Pairwise<'a>) -> Self {
        assert!(
            std::ptr::eq(pairwise.model(), shifted.model()) && shifted.is_unchanged(),
            "the slab is another model's"
        );
        // One slab's ceiling says nothing of the grid.
        let (precision, ceiling) = (pairwise.shared_precision(), f64::INFINITY);
        Self { shared: Some(pairwise), precision, ceiling, ..Self::new(shifted) }
    }

    /// Starts a certificate for a lifting of this one's shifted model; `shifted` is the lifted model, unchanged.
    ///
    /// The lifted costs carry the rounding of the reduction, so they count as integers only if the given ones do.
    pub fn for_lifted<'l>(&self, shifted: &'l Shifted<'l>) -> Certificate<'l> {
        Certificate {
            precision: self.precision,
            keeps_evidence: self.keeps_evidence,
            ..Certificate::new(shifted)
        }
    }

    /// Takes the labelling and the bound on the energy from a certificate of [`for_lifted`](Self::for_lifted).
    pub fn adopt_energy(&mut self, lifted: &Lifted<'_>, other: &Certificate<'_>) {
        self.adopt_extended(lifted.source(), lifted.model(), other);
    }

    /// The same for a lowered model.
    pub fn adopt_lowered(&mut self, lowered: &Lowered<'_>, other: &Certificate<'_>) {
        self.adopt_extended(lowered.source(), lowered.model(), other);
    }

    /// Every labelling of `source` must extend to one of `extended` with the same energy.
    fn adopt_extended(&mut self, source: &Model, extended: &Model, other: &Certificate<'_>) {
        self.expect_model(source);
        other.expect_model(extended);
        assert_eq!(self.precision, other.precision, "the certificate is not one for a lifted model");
        if let Some(labels) = other.labels() {
            self.offer_labels(&labels[..source.variable_count()]);
        }
        self.accept_search_bound(&other.shifted_claims().energy_lower.into());
    }

    /// Like [`adopt_energy`](Self::adopt_energy), and from here on the relaxation is the lifted model's.
    ///
    /// What held for other clusters is given up, since these may not include them. The local polytope contains
    /// every tighter one, so its lower bound stays.
    pub fn adopt_relaxation(&mut self, lifted: &Lifted<'_>, other: &Certificate<'_>) {
        self.adopt_energy(lifted, other);
        let clusters = match self.tightened.take() {
            Some(known) if known.clusters == *lifted.clusters() => known.clusters,
            _ => lifted.clusters().clone(),
        };
        let (own, further) =
            other.marginals.split_at_checked(lifted.source().unaries().len()).unwrap_or_default();
        let dual = match (&other.dual, &other.messages) {
            _ if !self.keeps_evidence => Dual::Unknown,
            (&Dual::Offered { raise }, Some(own)) => Dual::Kept { messages: mrf_stop::copied(own), raise },
            (Dual::Offered { .. }, None) => Dual::Unknown,
            (dual, _) => dual.clone(),
        };
        self.tightened =
            Some(Tightened { clusters, lower: other.lower, dual, further_marginals: further.to_vec() });
        (self.big_m, self.repair) = (other.big_m, other.repair.clone());
        self.relaxed = other.relaxed;
        self.projected = other.projected;
        self.sparse_point = None;
        own.clone_into(&mut self.marginals);
    }

    /// The clusters of the relaxation that the claims speak of; `None` for the local polytope.
    pub fn clusters(&self) -> Option<&Clusters> {
        self.tightened.as_ref().map(|tightened| &tightened.clusters)
    }

    /// If the point of the upper bound is a fractional one of a lifted model: the masses of its further variables.
    pub fn further_marginals(&self) -> Option<&[f64]> {
        self.tightened.as_ref().filter(|_| self.has_fractional_point()).map(|own| &own.further_marginals[..])
    }

    /// A point of the local polytope need not lie in a tighter one.
    fn expect_local_polytope(&self) {
        assert!(self.tightened.is_none(), "the point is not one of the tightened relaxation");
    }

    /// Returns the lower bound of some messages. If it is the best and `keep` is set, they are copied.
    pub fn offer_messages(&mut self, graph: &FactorGraph<'_>, messages: &[f64], keep: bool) -> f64 {
        self.expect_model(graph.model());
        let bound = graph.stored_lower_bound(messages);
        // A bound whose messages were not kept lasts only as long as they do.
        if bound > self.lower || (self.messages.is_none() && self.lower < f64::INFINITY) {
            match &mut self.messages {
                Some(kept) if keep => kept.copy_from_slice(messages),
                kept => *kept = keep.then(|| mrf_stop::copied(messages)),
            }
            let dual = Dual::Offered { raise: graph.kernel_error.raise() };
            self.set_lower(if bound >= self.ceiling { f64::INFINITY } else { bound }, dual);
        }
        bound
    }

    /// Returns the lower bound of one message per edge, and makes it the certificate's. The messages are not kept.
    pub fn offer_edge_messages(&mut self, pairwise: &Pairwise<'_>, messages: &dyn EdgeMessages) -> f64 {
        self.evaluate(pairwise, messages);
        self.lower
    }

    /// Does that, and returns the sum of the terms.
    fn evaluate(&mut self, pairwise: &Pairwise<'_>, messages: &dyn EdgeMessages) -> ExactSum {
        self.expect_pairwise(pairwise);
        self.messages = None;
        let terms = pairwise.all_terms(messages);
        let bound = lower_total(pairwise.model(), std::slice::from_ref(&terms));
        let dual = Dual::Offered { raise: pairwise.raise() };
        self.set_lower(if bound >= self.ceiling { f64::INFINITY } else { bound }, dual);
        terms
    }

    /// Makes one pass over a forest, and takes its messages and its labelling. A second pass rounds less, since it knows
    /// that labelling.
    pub fn offer_forest(&mut self, forest: &Forest<'_>, stop: &Stop) {
        self.expect_model(forest.model);
        let found = forest.minimum(self.labels(), stop);
        if found.bound > self.lower {
            self.set_lower(found.bound, Dual::Offered { raise: 0 });
            self.messages = Some(found.messages);
        }
        self.offer_labels(found.labels);
    }

    /// In place of a lower bound or a labelling that it lacks: takes messages of 0, or each variable's cheapest label.
    pub fn offer_trivial_points(&mut self) {
        let model = self.shifted.model();
        self.expect_model(model);
        if self.lower == f64::NEG_INFINITY {
            self.messages = None;
            self.set_lower(floor(model), Dual::Zeros);
        }
        if self.best.is_none() {
            self.offer_labels(cheapest_labels(model));
        }
    }

    /// A point of another model would prove nothing of this one.
    fn expect_model(&self, model: &Model) {
        assert!(
            std::ptr::eq(model, self.shifted.model()) && self.shared.is_none(),
            "the point is not one of the reduced model"
        );
    }

    fn expect_pairwise(&self, pairwise: &Pairwise<'_>) {
        if self.shared.is_some() || pairwise.is_shared() {
            assert!(
                self.shared.is_some_and(|own| std::ptr::eq(own, pairwise)),
                "the point is not one of this slab"
            );
        } else {
            self.expect_model(pairwise.model());
        }
    }

    /// Takes messages for the graph's [`constraints`](crate::constraints) that may prove the relaxation empty.
    pub fn offer_ray(&mut self, graph: &FactorGraph<'_>, ray: &[f64]) {
        self.expect_model(graph.model());
        if let Some((messages, raise)) = proof_of_emptiness(graph, ray) {
            let dual = Dual::Kept { messages, raise };
            self.set_lower(f64::INFINITY, if self.keeps_evidence { dual } else { Dual::Unknown });
        }
    }

    /// Takes a graph in which propagation has left a variable without a label, which proves the relaxation empty.
    pub fn offer_empty_domain(&mut self, graph: &FactorGraph<'_>) {
        self.expect_model(graph.model());
        if !graph.is_feasible() {
            self.set_lower(f64::INFINITY, Dual::Zeros);
        }
    }

    fn set_lower(&mut self, lower: f64, dual: Dual) {
        (self.lower, self.dual) = (lower, dual);
        if self.relaxed.is_refuted_by(lower) {
            self.relaxed = PointValue::NONE;
        }
    }

    /// Projects an estimate of the node marginals in place, and returns the value of that point.
    /// `big_m` is a hint, as in [`primal_value`](crate::primal_value).
    pub fn offer_marginals(
        &mut self,
        graph: &FactorGraph<'_>,
        estimate: &mut [f64],
        big_m: f64,
        budget: &Budget,
    ) -> PointValue {
        self.expect_model(graph.model());
        self.expect_local_polytope();
        let (mut value, repair) = match project_nodes(graph, estimate) {
            Ok(()) => value_and_repair(graph, estimate, big_m, self.shifted_claims().upper, budget),
            Err(_) => (PointValue::NONE, None),
        };
        if value.is_refuted_by(self.lower) {
            value = PointValue::NONE;
        }
        self.projected = value.upper;
        if value.upper < self.relaxed.upper {
            self.relaxed = value;
            self.sparse_point = None;
            (self.big_m, self.repair) = (big_m, repair.filter(|_| self.keeps_evidence).map(Arc::new));
            estimate.clone_into(&mut self.marginals);
        }
        value
    }

    /// Returns the value of the best point with these node marginals.
    pub fn offer_sparse_point(&mut self, pairwise: &Pairwise<'_>, point: &SparsePoint) -> f64 {
        self.expect_pairwise(pairwise);
        self.expect_local_polytope();
        self.projected = pairwise.stored_upper_bound(point);
        if self.projected < self.relaxed.upper {
            self.relaxed = PointValue::exact(self.projected);
            (self.big_m, self.repair) = (f64::INFINITY, None);
            self.sparse_point = Some(point.clone());
        }
        self.projected
    }

    /// Takes a labelling, if it is valid and the best so far.
    pub fn offer_labels(&mut self, labels: impl AsRef<[usize]> + Into<Vec<usize>>) {
        let owner = labels;
        let given = self.shifted.given();
        let model = self.shifted.model();
        let labels = owner.as_ref();
        let energy = match self.shared {
            Some(pairwise) => pairwise.shared_energy(labels),
            None => (are_valid(model, labels) && self.labels() != Some(labels))
                .then(|| exact_energy(given, labels)),
        };
        if let Some((energy, magnitude)) = energy {
            self.take_if_best(owner, energy, magnitude);
        }
    }

    /// For a valid labelling with its energy in the given model, and the sum of those terms' magnitudes.
    fn take_if_best(
        &mut self,
        owner: impl AsRef<[usize]> + Into<Vec<usize>>,
        given_energy: ExactSum,
        given_magnitude: f64,
    ) {
        let mut change = given_energy.clone();
        change.subtract(&self.best.as_ref().map_or(f64::INFINITY.into(), |best| best.given_energy.clone()));
        if change.nearest() < 0.0 {
            let (energy, magnitude) = if self.shifted.is_unchanged() {
                (given_energy.clone(), given_magnitude)
            } else {
                exact_energy(self.shifted.model(), owner.as_ref())
            };
            let rounding = self.precision.rounding(magnitude.min(given_magnitude));
            let tolerance = if self.precision.is_exact(given_magnitude) { 0.0 } else { rounding };
            let labels = owner.into();
            let shifted_energy = energy.nearest();
            self.best =
                Some(Labelling { labels, given_energy, shifted_energy, magnitude, tolerance, rounding });
        }
    }

    /// The door for an exhaustive search or elimination: it vouches that no labelling costs less than `bound`.
    pub fn accept_search_bound(&mut self, bound: &ExactSum) {
        let bound = self.precision.round_up(bound);
        self.search_bound = self.search_bound.max(if bound >= self.ceiling { f64::INFINITY } else { bound });
    }

    /// The same for a bound on the model as it was given.
    pub fn accept_given_bound(&mut self, bound: f64) {
        if bound.is_finite() {
            self.accept_search_bound(&self.shifted.shift_lower(bound).into());
        }
    }

    /// Takes the bound on the energy that some regions give, with a certificate for each.
    pub fn adopt_regions(&mut self, regions: &Regions<'_>, certificates: &[Certificate<'_>]) {
        self.expect_model(regions.source);
        self.accept_search_bound(&regions.bound(certificates));
    }

    /// Tries every labelling that `reduced_costs` cannot rule out, if `work` terms are enough for that. It proves the
    /// best one optimal where the rounding of the shifted costs exceeds that of its own.
    pub fn settle_near_ties(&mut self, reduced_costs: &ReducedCosts<'_>, work: usize) {
        self.expect_model(reduced_costs.graph.model());
        let Some(best) = &self.best else { return };
        // The second error bound covers the rounding of the energy.
        let mut gap = ExactSum::from(best.shifted_energy).plus(2.0 * COST_ERROR * best.magnitude);
        gap.subtract(reduced_costs.constant());
        let is_complete =
            near_ties::for_each_within(reduced_costs.graph, reduced_costs, gap.up(), work, |labels| {
                self.offer_labels(labels)
            });
        self.ties_settled |= is_complete;
    }

    /// What is proved of the shifted model.
    pub fn shifted_claims(&self) -> Claims {
        let energy = self.shifted_energy();
        let relaxed = if self.is_labelling_best() { PointValue::exact(energy) } else { self.relaxed };
        Claims {
            lower: self.tightened.as_ref().map_or(self.lower, |tightened| tightened.lower.max(self.lower)),
            upper: relaxed.upper,
            feasibility_error: relaxed.feasibility_error,
            energy,
            energy_lower: self.precision.round_up(&self.lower.into()).max(self.search_bound),
            projected: self.projected,
        }
    }

    /// What is proved of the model as it was given.
    pub fn claims(&self) -> Claims {
        let claims = self.shifted_claims();
        let energy = self.given_energy();
        Claims {
            lower: self.shifted.restore_lower(claims.lower),
            upper: if self.is_labelling_best() { energy } else { self.shifted.restore_upper(claims.upper) },
            feasibility_error: claims.feasibility_error,
            energy: if self.is_at_limit() { f64::INFINITY } else { energy },
            energy_lower: self.shifted.restore_lower(claims.energy_lower),
            projected: self.shifted.restore_upper(claims.projected),
        }
    }

    /// Whether it is proved that no labelling is allowed.
    pub fn is_infeasible(&self) -> bool {
        self.claims().energy_lower >= self.shifted.given().energy_limit().unwrap_or(f64::INFINITY)
    }

    /// Whether the best labelling so far is no answer, since its energy reaches the given model's limit.
    pub fn is_at_limit(&self) -> bool {
        self.best.is_some()
            && self.shifted.given().energy_limit().is_some_and(|limit| self.given_energy() >= limit)
    }

    /// A bound on the shifted model that would prove that no labelling is below the given one's limit.
    pub fn shifted_limit(&self) -> f64 {
        self.shifted.given().energy_limit().map_or(f64::INFINITY, |limit| self.shifted.shift_upper(limit))
    }

    /// Whether no labelling is better than the best by more than the rounding of its energy's sum.
    pub fn labels_optimal(&self) -> bool {
        let bound = self.shifted_claims().energy_lower;
        let is_met = self.best.as_ref().is_some_and(|best| best.shifted_energy - bound <= best.tolerance);
        (self.ties_settled || is_met) && !self.is_at_limit()
    }

    /// A search bound that is less than this below the energy proves the labelling optimal.
    pub fn proof_tolerance(&self) -> f64 {
        let margin = self.best.as_ref().map_or(0.0, |best| best.tolerance / TOLERANCE_PARTS);
        if self.precision.integral { margin.max(INTEGER_MARGIN) } else { margin }
    }

    /// The rounding error of the sum of the best labelling's terms, were they no integers.
    pub fn energy_rounding(&self) -> f64 {
        self.best.as_ref().map_or(0.0, |best| best.rounding)
    }

    /// At most the exact value of a cost of the shifted model that was computed as this. If all costs are integers, then
    /// no difference and no product below 2^53 was rounded.
    #[inline]
    pub fn lowered_cost(&self, cost: f64) -> f64 {
        let is_exact = self.precision.integral && is_whole(cost) && cost.abs() < EXACT_INTEGERS;
        if is_exact || cost.is_infinite() { cost } else { cost - (COST_ERROR + 2.0 * ROUNDOFF) * cost.abs() }
    }

    /// The model that its points are of.
    pub fn model(&self) -> &'a Model {
        self.shifted.model()
    }

    /// Whether every finite cost is an integer.
    pub fn has_integer_costs(&self) -> bool {
        self.precision.integral
    }

    /// The best labelling of finite energy.
    pub fn labels(&self) -> Option<&[usize]> {
        self.best.as_ref().map(|best| &best.labels[..])
    }

    /// The messages of the lower bound, if they were kept.
    pub fn messages(&self) -> Option<&[f64]> {
        self.messages.as_deref()
    }

    /// A copy of the point of the upper bound, if that is not the labelling.
    pub fn fractional_point(&self) -> Option<Vec<f64>> {
        self.has_fractional_point().then(|| match &self.sparse_point {
            Some(point) => point.to_dense(|variable| self.shifted.model().label_range(variable)),
            None => self.marginals.clone(),
        })
    }

    /// That point itself, if it was offered as a sparse one.
    pub fn sparse_point(&self) -> Option<&SparsePoint> {
        self.sparse_point.as_ref().filter(|_| self.has_fractional_point())
    }

    /// Gives up the points behind the claims, which stay.
    pub fn take_points(&mut self) -> Points {
        let is_fractional = self.has_fractional_point();
        let sparse_point = self.sparse_point.take().filter(|_| is_fractional);
        let marginals =
            (is_fractional && sparse_point.is_none()).then(|| std::mem::take(&mut self.marginals));
        let labels = self.best.as_mut().map(|best| std::mem::take(&mut best.labels));
        Points { messages: self.messages.take(), marginals, sparse_point, labels }
    }

    fn has_fractional_point(&self) -> bool {
        !self.is_labelling_best() && self.relaxed.upper.is_finite()
    }

    /// Whether the labelling is also the best point of the relaxation.
    fn is_labelling_best(&self) -> bool {
        self.best.is_some() && self.given_energy() <= self.shifted.restore_upper(self.relaxed.upper)
    }

    fn shifted_energy(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.shifted_energy)
    }

    fn given_energy(&self) -> f64 {
        self.best.as_ref().map_or(f64::INFINITY, |best| best.given_energy.nearest())
    }
}
