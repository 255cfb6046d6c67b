//! The answer of a run that is cut off between engines. What it lacks takes one pass: each variable's cheapest label, and
//! the bound without messages.

use crate::api::points::{Points, TrivialPoints, state_of};
use crate::api::start::{Start, check_start};
use crate::driver::effort::Effort;
use crate::driver::minimize::Minimizer;
use crate::driver::{Driver, Engine, Frame};
use crate::{Bounds, Error, Solution, Step};
use mrf_bounds::{Certificate, Claims, Shifted};
use mrf_core::plumbing::are_valid;
use mrf_core::{Model, SolverState};
use mrf_stop::regardless;

const NOT_BEGUN: &str = "The run was cut off while it was still being set up.";

/// For a run that has found nothing. It keeps a warm start's labelling and messages, so that no progress is lost.
pub(super) fn solve(model: &Model, start: Option<Start<'_>>, driver: Driver<'_>) -> Result<Solution, Error> {
    regardless(|| {
        let start = match start {
            Some(Start::State(state)) => {
                check_start(model, state).map(|()| Some(Points::Full(state.clone())))?
            }
            Some(Start::Points(points)) => are_valid(model, points.labels()).then(|| points.clone()),
            None => None,
        };
        let shifted = Shifted::unchanged(model);
        let mut certificate = Certificate::new(&shifted);
        certificate.offer_trivial_points();
        if let Some(start) = &start {
            certificate.offer_labels(start.labels());
        }
        driver.monitor.record(|account| account.note(NOT_BEGUN));
        let start = start.filter(|start| !matches!(start, Points::Full(state) if state.messages.is_empty()));
        Ok(driver.finish(&mut Idle { certificate, start }, driver.cut_off()))
    })
}

/// For one whose certificate has kept the points of an engine that is gone.
pub(super) fn conclude(certificate: Certificate<'_>, driver: Driver<'_>) -> Solution {
    driver.finish(&mut Idle { certificate, start: None }, driver.cut_off())
}

struct Idle<'a> {
    certificate: Certificate<'a>,
    start: Option<Points>,
}

impl Engine for Idle<'_> {
    fn claims(&self, frame: Frame) -> Claims {
        frame.of(&self.certificate)
    }

    fn step(&mut self, _: &Bounds, _: f64) -> Step {
        Step::Stalled
    }
}

impl Minimizer for Idle<'_> {
    fn certificate(&self) -> &Certificate<'_> {
        &self.certificate
    }

    fn improve(&mut self, _: Effort) {}

    fn offer_trivial_points(&mut self) {
        self.certificate.offer_trivial_points();
    }

    fn may_lose_messages(&self) -> bool {
        self.start.is_some()
    }

    fn take_points(&mut self) -> Points {
        points_of(&mut self.certificate, self.start.take())
    }
}

/// The points that a certificate has kept. If it has no messages, they are those of the `start`, or else 0.
pub(super) fn points_of(certificate: &mut Certificate<'_>, start: Option<Points>) -> Points {
    let (model, points) = (certificate.model(), certificate.take_points());
    let labels = points.labels.unwrap_or_default();
    match points.messages {
        Some(messages) => Points::Full(state_of(model, messages, points.marginals, labels)),
        None => Points::Trivial(Box::new(TrivialPoints::new(model, labels, points.marginals, start))),
    }
}

/// A copy of a certificate's messages and labelling, if it has kept the former.
pub(super) fn snapshot_of(certificate: &Certificate<'_>) -> Option<SolverState> {
    let labels = certificate.labels().unwrap_or_default().to_vec();
    Some(state_of(certificate.model(), certificate.messages()?.to_vec(), None, labels))
}
