//! The primal-dual method: plain or restarted, on the whole model or on a working set of labels.
//!
//! The iterate lives in `f64`, as messages and marginals of the whole model. An *epoch* packs the working set
//! into vector lanes and iterates on `f32` offsets from that point. Offsets shrink as the method converges,
//! so `f32` never limits the accuracy, and the point itself is the Halpern anchor.

mod kernel;
mod layout;
mod packed;
mod working_set;

use super::trws::spread_over_ties;
use crate::projection::{HUGE, project_nodes};
use crate::{Algorithm, Bounds, Step};
use mrf_core::SolverState;
use mrf_dual::Graph;
use packed::{Packed, Point, Reach};
use std::sync::Arc;
use working_set::WorkingSet;

pub(super) fn knob(name: &str, default: f64) -> f64 {
    static KNOBS: std::sync::OnceLock<Vec<(String, f64)>> = std::sync::OnceLock::new();
    let knobs = KNOBS.get_or_init(|| {
        std::env::vars()
            .filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_owned(), v.parse().ok()?)))
            .collect()
    });
    knobs.iter().find(|(k, _)| k == name).map_or(default, |(_, v)| *v)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    Plain,
    Halpern,
}

/// How the working set follows the iterate.
struct Pruning {
    /// Labels are kept if their slack per term is at most this.
    margin: f64,
    /// Each label's slack per term, from the last extension of the messages, until it is used.
    slacks: Option<Vec<f32>>,
    /// What the labels left out took from the lower bound at that extension.
    violation: f64,
    stiff: bool,
    rounds: u32,
}

/// The iterations since the last restart.
struct Epoch {
    steps: u64,
    first_residual: f64,
    last_residual: f64,
    ending: bool,
}

pub(super) struct PrimalDual<'g> {
    graph: &'g Graph<'g>,
    scheme: Scheme,
    point: Point,
    set: Arc<WorkingSet>,
    pruning: Option<Pruning>,
    packed: Option<Packed>,
    /// `None` while `point` is up to date.
    epoch: Option<Epoch>,
    /// The ratio of dual to primal steps, in typical costs.
    weight: f64,
    steps: u64,
    /// Work since the last offer of a point, and in all.
    work: [f64; 2],
}

impl<'g> PrimalDual<'g> {
    /// `None` if the factors' tables are too large.
    pub(super) fn on_whole_model(graph: &'g Graph<'g>, start: SolverState, scheme: Scheme) -> Option<Self> {
        let mut method = Self::new(graph, start, scheme, |marginals, messages| {
            graph.label_slacks(messages, marginals);
            spread_over_ties(graph, marginals, 0.0);
        });
        method.set = Arc::new(WorkingSet::select(graph, true, |_, _| true));
        layout::fits(graph, &method.set).then_some(method)
    }

    /// Starts from the end of block ascent, whose last sweeps raised the bound by `gain`.
    pub(super) fn on_working_set(graph: &'g Graph<'g>, mut start: SolverState, gain: f64) -> Self {
        let (slacks, _) = working_set::equalize(graph, &mut start.messages, None);
        let typical = graph.model().typical_cost();
        let _ = gain;
        let margin = knob("MARGIN", 0.02) * typical;
        let mut method = Self::new(graph, start, Scheme::Halpern, |marginals, _| {
            marginals.iter_mut().zip(&slacks).for_each(|(slack, &narrow)| *slack = f64::from(narrow));
            spread_over_ties(graph, marginals, knob("TIE", 1e-3));
        });
        method.pruning = Some(Pruning {
            margin,
            slacks: Some(slacks),
            violation: 0.0,
            stiff: working_set::is_stiff(graph.model()),
            rounds: 0,
        });
        method
    }

    fn new(
        graph: &'g Graph<'g>,
        start: SolverState,
        scheme: Scheme,
        guess: impl FnOnce(&mut [f64], &[f64]),
    ) -> Self {
        let mut point = Point { messages: start.messages, marginals: start.node_marginals };
        if point.marginals.is_empty() || project_nodes(graph, &mut point.marginals).is_err() {
            point.marginals.resize(graph.model().unaries().len(), 0.0);
            guess(&mut point.marginals, &point.messages);
        }
        Self {
            graph,
            scheme,
            point,
            set: Arc::default(),
            pruning: None,
            packed: None,
            epoch: None,
            weight: knob("W", 0.3),
            steps: 0,
            work: [0.0; 2],
        }
    }

    /// Chooses the working set anew, if the messages have been extended since the last choice.
    /// False if no set is small enough.
    fn reselect(&mut self, bounds: &Bounds) -> bool {
        let (graph, typical) = (self.graph, self.graph.model().typical_cost());
        let Some(pruning) = &mut self.pruning else { return true };
        let Some(slacks) = pruning.slacks.take() else { return true };
        let gap = bounds.projected.min(bounds.upper) - bounds.lower;
        if pruning.rounds > 0 {
            let share = pruning.violation / gap.min(bounds.lower.abs() + typical);
            if share > knob("GROW_AT", 0.3) {
                pruning.margin *= knob("GROW", 2.0);
            } else if share < knob("SHRINK_AT", 0.03) {
                pruning.margin *= knob("SHRINK", 0.5);
            }
        }
        pruning.rounds += 1;
        for _ in 0..40 {
            let limit = (pruning.margin / typical) as f32;
            let keep = |_, at: usize| slacks[at] <= limit || self.point.marginals[at] > 0.0;
            self.set = Arc::new(WorkingSet::select(graph, pruning.stiff, keep));
            if layout::fits(graph, &self.set) {
                return true;
            }
            pruning.margin *= 0.25;
        }
        false
    }

    fn reach(&self) -> Reach {
        let huge = HUGE * self.graph.model().typical_cost();
        match &self.pruning {
            Some(pruning) => Reach {
                tuples: (knob("TUPLES", 4.0) * pruning.margin).min(huge),
                messages: knob("BOX", 8.0) * pruning.margin,
            },
            None => Reach { tuples: huge, messages: f64::INFINITY },
        }
    }

    /// Ends the epoch at T(z), and makes that the point.
    fn restart(&mut self) {
        let (Some(packed), Some(_)) = (&mut self.packed, self.epoch.take()) else { return };
        if self.scheme == Scheme::Halpern {
            packed.iterate(self.weight, [1.0, 0.0]);
        }
        let [primal, dual] = packed.unpack(self.graph, &mut self.point);
        if self.scheme == Scheme::Halpern && primal > 0.0 && dual > 0.0 {
            let limit = knob("WLIM", 4.0);
            self.weight *= (dual / primal / self.weight).powf(knob("WEXP", 0.5)).clamp(1.0 / limit, limit);
        }
    }

    /// Brings `point` up to date on the whole model.
    fn settle(&mut self) {
        self.restart();
        if let (Some(pruning @ Pruning { slacks: None, .. }), Some(packed)) =
            (&mut self.pruning, &self.packed)
        {
            let (slacks, violation) = working_set::equalize(
                self.graph,
                &mut self.point.messages,
                Some((&self.point.marginals, packed)),
            );
            (pruning.slacks, pruning.violation) = (Some(slacks), violation);
        }
    }
}

impl Algorithm for PrimalDual<'_> {
    fn step(&mut self, bounds: &Bounds) -> Step {
        if self.epoch.is_none() {
            if knob("LOG", 0.0) > 0.0
                && let Some(p) = &self.pruning
                && p.slacks.is_some()
            {
                eprintln!(
                    "it {} gap {:.2e} lower {:.6} proj {:.3e} viol {:.2e} margin {:.2e} w {:.2e} work {:.3}",
                    self.steps,
                    bounds.gap,
                    bounds.lower,
                    bounds.projected - bounds.lower,
                    p.violation,
                    p.margin / self.graph.model().typical_cost(),
                    self.weight,
                    self.packed.as_ref().map_or(0.0, |p| p.work() as f64 / self.graph.work() as f64)
                );
            }
            if !self.reselect(bounds) {
                return Step::Stalled;
            }
            let reach = self.reach();
            self.packed =
                Some(Packed::new(self.graph, self.set.clone(), &mut self.point, self.packed.as_ref(), reach));
        }
        let epoch = self.epoch.get_or_insert(Epoch {
            steps: 0,
            first_residual: 0.0,
            last_residual: 0.0,
            ending: false,
        });
        let Some(packed) = &mut self.packed else { return Step::Stalled };
        (self.steps, epoch.steps) = (self.steps + 1, epoch.steps + 1);
        if self.scheme == Scheme::Plain {
            packed.iterate(self.weight, [1.0, 0.0]);
            return Step::Continue;
        }
        self.work = self.work.map(|work| work + packed.work() as f64);
        if !epoch.ending {
            let pull = epoch.steps as f64 / (epoch.steps + 1) as f64;
            let residual = packed.iterate(self.weight, [2.0 * pull, -pull]);
            if epoch.steps == 1 {
                epoch.first_residual = residual;
            }
            let (fall, rising) = (residual / epoch.first_residual, residual > epoch.last_residual);
            let long = epoch.steps as f64 >= knob("LONG", 0.36) * self.steps as f64;
            epoch.ending = residual == 0.0
                || (epoch.steps as f64 >= knob("MINEPOCH", 40.0)
                    && (fall <= knob("SUFF", 0.2) || (fall <= knob("NEC", 0.8) && rising) || long));
            epoch.last_residual = residual;
            return Step::Hold;
        }
        self.work = self.work.map(|work| work + 20.0 * packed.work() as f64);
        let still = epoch.first_residual == 0.0;
        self.restart();
        if still || self.work[0] >= knob("OFFER", 2.0) * self.graph.work() as f64 {
            self.work[0] = 0.0;
            return Step::Ready;
        }
        Step::Hold
    }

    fn messages(&mut self) -> &[f64] {
        self.settle();
        &self.point.messages
    }

    fn node_marginals(&mut self, estimate: &mut [f64]) -> bool {
        self.settle();
        estimate.copy_from_slice(&self.point.marginals);
        true
    }

    fn take_messages(&mut self) -> Vec<f64> {
        self.settle();
        (self.packed, self.point.marginals) = Default::default();
        std::mem::take(&mut self.point.messages)
    }
}
