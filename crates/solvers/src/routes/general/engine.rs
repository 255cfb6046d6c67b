//! An algorithm on the factor graph as an engine.

use super::exact;
use super::projector::{Projector, sanitized_state};
use super::tightening::Tightener;
use crate::api::points::Points;
use crate::api::progress::Snapshot;
use crate::driver::effort::Effort;
use crate::driver::minimize::Minimizer;
use crate::driver::{Ending, Engine, Frame, memory};
use crate::{Algorithm, Bounds, Error, Status, Step};
use mrf_bounds::{Certificate, Claims};

pub(crate) struct General<'a, 'c> {
    pub(crate) algorithm: &'a mut dyn Algorithm,
    pub(crate) projector: Projector<'a, 'c>,
}

impl Engine for General<'_, '_> {
    fn claims(&self, frame: Frame) -> Claims {
        let stage = self.projector.stage;
        match frame {
            Frame::Working if stage.is_custom => self.projector.certificate.claims(),
            Frame::Working => {
                let claims = self.projector.certificate.reduced_claims();
                let [upper, energy, projected] = [claims.upper, claims.energy, claims.projected]
                    .map(|value| if value < stage.dear { value } else { f64::INFINITY });
                Claims { upper, energy, projected, ..claims }
            }
            _ => frame.of(self.projector.certificate),
        }
    }

    fn points_so_far(&self) -> Option<&dyn Snapshot> {
        Some(&self.projector)
    }

    fn step(&mut self, bounds: &Bounds, _: f64) -> Step {
        self.algorithm.step(bounds)
    }

    fn offer(&mut self, last: bool) -> Result<(), Error> {
        self.projector.update(self.algorithm, last)
    }

    fn must_hand_over(&self) -> bool {
        self.projector.outgrown
    }

    fn seek_feasibility(&mut self, has_stalled: bool) {
        if !has_stalled {
            self.projector.satisfy(self.algorithm);
        }
        self.projector.repair(self.projector.driver.monitor.iterations(), has_stalled);
    }

    fn polish(&mut self, rounds: usize) {
        self.projector.polish(rounds);
    }
}

impl Minimizer for General<'_, '_> {
    fn certificate(&self) -> &Certificate<'_> {
        self.projector.certificate
    }

    fn sharpen(&mut self) {
        self.projector.sharpen(self.algorithm);
    }

    fn improve(&mut self, effort: Effort) {
        let graph = self.projector.stage.full;
        if effort.is_called_for(self.certificate())
            && memory::admits_local_search(graph.budget(), graph.model())
        {
            let messages = self.projector.best_messages(self.algorithm);
            effort.spend(
                self.projector.driver.monitor,
                graph,
                &messages,
                self.projector.incumbent,
                self.projector.certificate,
            );
        }
    }

    fn tighten(&mut self) -> Result<Ending, Error> {
        self.projector.driver.monitor.begin("clusters", "they were asked for, and the relaxation is loose");
        let messages = self.projector.best_messages(self.algorithm);
        let Some(mut tightener) = Tightener::new(&self.projector, messages) else {
            return Ok(Ending::Finished(Status::Stalled));
        };
        tightener.run(&mut self.projector).map(Ending::Finished)
    }

    fn search(&mut self) -> Result<Option<Ending>, Error> {
        self.projector
            .driver
            .monitor
            .begin("exact-search", "a proof was asked for, and the bound gives none");
        Ok(exact::prove(&mut self.projector)?.map(Ending::Finished))
    }

    fn take_points(&mut self) -> Points {
        let points = self.projector.certificate.take_points();
        let messages = points.messages.unwrap_or_else(|| self.algorithm.take_messages());
        Points::Full(sanitized_state(
            self.projector.stage.full,
            messages,
            points.marginals,
            points.labels.unwrap_or_default(),
        ))
    }
}
