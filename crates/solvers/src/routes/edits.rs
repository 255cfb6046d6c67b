//! A run that goes on from the solution of a model with a few other unary costs, and works only around those.

use super::compact::{Compact, Method};
use crate::api::points::{CompactPoints, Points};
use crate::driver::effort::Effort;
use crate::driver::minimize::Minimizer;
use crate::driver::{Driver, Ending, Engine, Frame};
use crate::{Bounds, Error, Settings, Solution, Solver, Step};
use mrf_bounds::{Certificate, Claims, EdgeMessages, Edit, MessageLayout, Pairwise, Shifted, SparsePoint};
use mrf_core::{Model, SolverState};
use mrf_pairwise::{ManyLabels, Part, Region, WarmStart, repair_flow};
use std::collections::HashMap;
use std::sync::Arc;

/// With a larger share of the variables in the first region or in all, or of the messages rewritten so far, passes over the model
/// are as fast.
const MOST_FIRST_SHARE: f64 = 0.15;
const MOST_WORKED_SHARE: f64 = 0.35;
const MOST_WRITTEN_SHARE: f64 = 0.5;
/// The same for the edited variables, whose regions have several times as many.
const MOST_EDITED_SHARE: f64 = 0.1;
/// How many of a seed's heaviest edges the slack in its region must make up for. A flow comes from all sides, but a sweep's messages
/// pass through, so that one side gives all.
const FLOW_REACH: f64 = 1.25;
const SWEEP_REACH: f64 = 2.0;
/// The second region goes on from the first one's border. Each further one reaches this many times as far.
const REACH_GROWTH: f64 = 2.0;
/// A region's gap must come within this share of what is to spare, and of its own part of the old gap.
const GAP_SHARE: f64 = 0.5;
/// What a region takes for each variable and for each edge at one, beside its engine. Each label has a cost or a message, and a
/// message lies in a tile that may hold as many again and grows by doubling.
const VARIABLE_BYTES: usize = 128;
const END_BYTES: usize = 96;
const LABEL_BYTES: usize = 32;
/// What the copy of the labels, the regions' numbers and a fractional point take for each of the model's variables.
const MODEL_BYTES: usize = 24;
const POINT_BYTES: usize = 96;

/// How far the edit got.
pub(super) enum Outcome {
    Solved(Box<Solution>),
    /// Another route must go on from these points.
    Begun(Points),
    Declined,
}

pub(super) fn solve(model: &Model, earlier: &CompactPoints, driver: Driver<'_>) -> Result<Outcome, Error> {
    let Driver { settings, monitor, .. } = driver;
    let is_plain =
        settings.solver == Solver::Auto && settings.route.is_none() && !settings.exact && !settings.tighten;
    let Some((evaluation, old)) = earlier.evaluation.as_ref().filter(|_| is_plain) else {
        return Ok(Outcome::Declined);
    };
    let patch = earlier.messages.as_patched();
    let per_variable = MODEL_BYTES + if earlier.sparse_point.is_some() { POINT_BYTES } else { 0 };
    let room = monitor
        .budget
        .try_hold(per_variable * model.variable_count() + patch.map_or(0, |patch| patch.bytes()));
    let is_worthwhile = room.is_some()
        && driver.meets(&Bounds::from_claims(*old, driver.gap_scale), settings)
        && patch.is_none_or(|patch| patch.written_share() <= MOST_WRITTEN_SHARE);
    let share = |share: f64| (share * model.variable_count() as f64) as usize;
    let Some(edit) = is_worthwhile.then(|| Edit::new(model, evaluation, share(MOST_EDITED_SHARE))).flatten()
    else {
        return Ok(Outcome::Declined);
    };
    let is_cut = edit.pairwise().edges().labels() == 2;
    let (seeds, reach) =
        (Region::first_seeds(&edit, &earlier.labels), if is_cut { FLOW_REACH } else { SWEEP_REACH });
    let Some(region) = Region::around(&edit, &seeds, reach, share(MOST_FIRST_SHARE)) else {
        return Ok(Outcome::Declined);
    };

    monitor.begin("edit", "few unary costs differ from those of the warm start");
    let (shifted, pairwise) = (Shifted::unchanged(model), edit.pairwise().clone());
    let engine = &mut Edits {
        driver,
        pairwise: &pairwise,
        certificate: Certificate::for_edit(&shifted, &edit),
        region: Some(region),
        reach,
        variables_left: share(MOST_WORKED_SHARE),
        old_gap: old.upper - old.lower,
        point: earlier.sparse_point.as_ref().map(|old| Point::new(old, &edit, &earlier.labels)),
        edit: Some(edit),
        messages: None,
    };
    let ending = driver.minimize(engine)?;
    // A cut is expected to prove its labelling, whatever the gap.
    let lacks_proof = is_cut && !engine.certificate.labels_optimal() && monitor.exhausted(settings).is_none();
    Ok(match ending {
        Ending::CutOff(_) => Outcome::Declined,
        _ if ending == Ending::HandedOver || lacks_proof => Outcome::Begun(engine.take_points()),
        _ => Outcome::Solved(Box::new(driver.finish(engine, ending))),
    })
}

/// The fractional point of the earlier run, and the masses that have been found since.
struct Point<'a> {
    old: &'a SparsePoint,
    new: HashMap<usize, Vec<(usize, f64)>>,
}

impl<'a> Point<'a> {
    /// An edited variable whose label has moved, or whose masses are no longer allowed, gets all of its mass at its label.
    fn new(old: &'a SparsePoint, edit: &Edit<'_>, old_labels: &[usize]) -> Self {
        let is_outdated = |&variable: &usize| {
            edit.labels()[variable] != old_labels[variable]
                || old
                    .of(variable)
                    .labels
                    .iter()
                    .any(|&label| edit.pairwise().unary(variable)[label].is_infinite())
        };
        let outdated = edit.changed().iter().map(|&variable| variable as usize).filter(is_outdated);
        Self { old, new: outdated.map(|variable| (variable, vec![(edit.labels()[variable], 1.0)])).collect() }
    }

    fn of(&self, variable: usize) -> impl Iterator<Item = (usize, f64)> {
        let (new, old) = (self.new.get(&variable), self.old.of(variable));
        let old = old.labels.iter().copied().zip(old.masses.iter().copied()).filter(move |_| new.is_none());
        new.into_iter().flatten().copied().chain(old)
    }
}

struct Edits<'a> {
    driver: Driver<'a>,
    pairwise: &'a Pairwise<'a>,
    certificate: Certificate<'a>,
    /// Until it is offered, and from then on its messages.
    edit: Option<Edit<'a>>,
    messages: Option<(MessageLayout, Arc<dyn EdgeMessages>)>,
    point: Option<Point<'a>>,
    /// The next, and how far the one after it is grown.
    region: Option<Region>,
    reach: f64,
    variables_left: usize,
    old_gap: f64,
}

impl Edits<'_> {
    /// Works on the next region, and returns the seeds of another. `None` if there is none, or no room for it.
    fn repair(&mut self) -> Option<Vec<u32>> {
        let (edit, edges, budget) = (self.edit.as_mut()?, self.pairwise.edges(), &self.driver.monitor.budget);
        let per_end = END_BYTES + LABEL_BYTES * edges.labels();
        let per_variable = VARIABLE_BYTES + per_end * (1 + 2 * edges.edge_numbers() / edges.variables());
        let region = self.region.take().filter(|region| !region.variables().is_empty())?;
        let _room = budget.try_hold(per_variable * region.variables().len() + edit.messages().bytes())?;
        self.variables_left = self.variables_left.saturating_sub(region.variables().len());
        if edges.labels() == 2 { repair_flow(edit, &region, &budget.stop) } else { self.solve_part(&region) }
    }

    /// How far apart the bounds may end.
    fn tolerance(&self, lower: f64) -> f64 {
        self.driver.tolerance(&Bounds::new(lower, f64::INFINITY, self.driver.gap_scale), self.driver.settings)
    }

    /// Returns the next seeds.
    fn solve_part(&mut self, region: &Region) -> Option<Vec<u32>> {
        let spare = (self.tolerance(self.edit.as_ref()?.estimates()[0]) - self.old_gap).max(0.0);
        let own_part =
            self.old_gap * region.variables().len() as f64 / self.pairwise.edges().variables() as f64;
        let goal = Settings { max_iterations: None, ..self.driver.settings.clone() };
        let settings = &goal.gap(0.0).abs_gap(GAP_SHARE * (spare + own_part));
        let (edit, whole) = (self.edit.as_mut()?, |own: usize| region.variables()[own] as usize);
        let part = Part::new(edit, region);
        let (shifted, own) =
            (Shifted::unchanged(part.model()), Pairwise::leaving_out(part.model(), false).ok()?);
        let point =
            self.point.as_ref().and_then(|point| own.project_nodes(|variable| point.of(whole(variable))));
        self.driver.monitor.aside(settings, 0, 1, |monitor| {
            monitor.budget.reserve(ManyLabels::bytes(&own)).then_some(())?;
            let (mut certificate, messages) = (Certificate::new(&shifted), part.messages(edit, &own));
            let start = WarmStart { messages: Some(&messages), labels: part.labels(), point: point.as_ref() };
            let rounds = Method::Rounds(Box::new(ManyLabels::new(
                &own,
                Some(start),
                &monitor.budget,
                &mut certificate,
            )));
            drop(messages);
            let engine = &mut Compact::new(&own, rounds, certificate, monitor);
            Driver { settings, monitor, ..self.driver }.iterate(engine, settings, Frame::Given).ok()?;
            let found = engine.points()?;
            let seeds = part.give_back(edit, &own, found.messages?, found.labels);
            for (variable, &label) in
                found.labels.iter().enumerate().filter(|&(at, &label)| edit.labels()[whole(at)] == label)
            {
                let Some(point) = &mut self.point else { break };
                let masses = found.point.map(|found| found.of(variable));
                let masses = masses.map_or(vec![(label, 1.0)], |own| {
                    own.labels.iter().copied().zip(own.masses.iter().copied()).collect()
                });
                if !point.of(whole(variable)).eq(masses.iter().copied()) {
                    point.new.insert(whole(variable), masses);
                }
            }
            Some(seeds)
        })
    }
}

impl Engine for Edits<'_> {
    fn claims(&self, frame: Frame) -> Claims {
        frame.of(&self.certificate)
    }

    fn step(&mut self, _: &Bounds, _: f64) -> Step {
        let (Some(seeds), Some(edit)) = (self.repair(), &self.edit) else { return Step::Ready };
        let [lower, energy] = edit.estimates();
        let is_met = self.pairwise.edges().labels() > 2 && energy - lower <= self.tolerance(lower);
        self.region = (!is_met && !seeds.is_empty())
            .then(|| Region::around(edit, &seeds, self.reach, self.variables_left))
            .flatten();
        self.reach *= REACH_GROWTH;
        if self.region.is_some() { Step::Hold } else { Step::Ready }
    }

    fn offer(&mut self, _: bool) -> Result<(), Error> {
        let Some(edit) = self.edit.take() else { return Ok(()) };
        self.messages = Some(self.certificate.offer_edit(edit));
        let Claims { lower, upper, .. } = self.certificate.claims();
        let point = self.point.take().filter(|_| upper - lower > self.tolerance(lower));
        if let Some(point) =
            point.and_then(|point| self.pairwise.project_nodes(|variable| point.of(variable)))
        {
            self.certificate.offer_sparse_point(self.pairwise, &point);
        }
        Ok(())
    }

    fn must_hand_over(&self) -> bool {
        self.edit.is_none()
    }
}

impl Minimizer for Edits<'_> {
    fn certificate(&self) -> &Certificate<'_> {
        &self.certificate
    }

    fn improve(&mut self, _: Effort) {}

    fn offer_trivial_points(&mut self) {
        self.certificate.offer_trivial_points();
    }

    fn take_points(&mut self) -> Points {
        let Some((layout, messages)) = self.messages.take() else {
            return Points::Full(SolverState::default());
        };
        Points::Compact(Box::new(CompactPoints::editable(
            self.pairwise,
            layout,
            messages,
            &mut self.certificate,
        )))
    }
}
