//! An algorithm on the factor graph as an engine.

use super::projector::Projector;
use crate::api::progress::Snapshot;
use crate::driver::{Engine, Frame};
use crate::{Algorithm, Bounds, Error, Step};
use mrf_bounds::Claims;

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
                let claims = self.projector.certificate.shifted_claims();
                let [upper, energy, projected] = [claims.upper, claims.energy, claims.projected]
                    .map(|value| if value < stage.big_m { value } else { f64::INFINITY });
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
        self.projector.needs_next_scale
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
