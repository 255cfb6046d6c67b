//! Block ascent: TRW-S on pairwise models, and its extension SRMP on others.

use crate::kernels::{self, Scratch};
use crate::{Block, Direction, Graph};
use simd_math::{Lanes, Least, Level, Simd, dispatch, for_lanes};

/// Holds back a sliver of any huge cost that is moved.
///
/// Moving all of 1e20 would leave a remainder of 0, give or take a rounding error of 1e4, where the bound
/// then takes its minimum. The sliver keeps that remainder far above its error.
#[derive(Clone, Copy, Debug)]
pub struct Damper(f64);

impl Damper {
    const SLIVER: f64 = 1e-10;

    /// A damper that moves the model's ordinary costs whole.
    pub fn new(graph: &Graph<'_>) -> Self {
        Self(1e3 * graph.model().typical_cost() * Self::SLIVER)
    }

    /// How much of `amount` to move.
    #[inline(always)]
    pub fn apply<S: Simd, L: Lanes<S>>(self, l: L, amount: L::V) -> L::V {
        l.min(amount, amount * l.splat(1.0 - Self::SLIVER) + l.splat(self.0))
    }

    /// Turns costs into a message: `share` of their damped excess over the least, and infinity at dead labels.
    #[inline(always)]
    pub fn transfer<S: Simd>(self, simd: S, row: &mut [f64], unary: &[f64], share: f64) {
        let row = &mut row[..unary.len()];
        let least = mask_dead(simd, row, unary);
        for_lanes!(simd, unary.len(), |l, at| {
            let excess = l.load(row, at) - l.splat(least);
            l.store(row, at, l.if_finite(excess, l.splat(share) * self.apply(l, excess)));
        });
    }
}

impl Graph<'_> {
    /// One sweep, which never lowers the bound. Each variable collects the min-marginals of the factors
    /// behind it and shares its belief among the factors ahead.
    pub fn ascend(&self, messages: &mut [f64], direction: Direction) {
        self.ascend_softly(messages, direction, 0.0);
    }

    /// A sweep with soft minima at temperature `rho`, which raises the smoothed bound.
    pub fn ascend_softly(&self, messages: &mut [f64], direction: Direction, rho: f64) {
        self.sweep(
            messages,
            |variable| self.message_start(variable),
            direction,
            |block| {
                dispatch!(Level::new(), simd => self.ascend_block(simd, block, direction, rho));
            },
        );
    }

    #[inline(always)]
    fn ascend_block<S: Simd>(&self, simd: S, mut block: Block<'_, f64>, direction: Direction, rho: f64) {
        let (mut belief, mut scratch, damper) = (Vec::new(), Scratch::default(), Damper::new(self));
        let (behind, ahead) = if direction == Direction::Forward { (0, 1) } else { (1, 0) };
        let Some(last) = block.variables.end.checked_sub(1) else { return };
        for step in 0..block.variables.len() {
            let variable =
                if direction == Direction::Forward { block.variables.start + step } else { last - step };
            let (unary, ends) = (self.unary(variable), self.ends(variable));
            let labels = unary.len();
            let (own, around) = block.open(self.message_start(variable)..self.message_start(variable + 1));
            belief.resize(labels, 0.0);
            let belief = &mut belief[..labels];
            for_lanes!(simd, labels, |l, at| { l.store(belief, at, l.load(unary, at)) });
            let mut counts = [0u32; 2];
            for (index, end) in ends.iter().enumerate() {
                let message = &mut own[index * labels..][..labels];
                counts = [counts[0] + u32::from(end.neighbours[0]), counts[1] + u32::from(end.neighbours[1])];
                if end.neighbours[behind] {
                    if rho > 0.0 {
                        let (factor, inputs) = (self.model().factor(end.factor()), self.inputs(end, &around));
                        kernels::soft_min_marginal(
                            simd,
                            &factor,
                            end.slot(),
                            &inputs,
                            rho,
                            message,
                            &mut scratch,
                        );
                    } else {
                        self.min_marginal(simd, end, &around, message, &mut scratch);
                    }
                    damper.transfer(simd, message, unary, -1.0);
                }
                for_lanes!(simd, labels, |l, at| {
                    l.store(belief, at, l.load(belief, at) - l.load(message, at))
                });
            }
            damper.transfer(simd, belief, unary, 1.0 / f64::from(counts[0].max(counts[1]).max(1)));
            for (index, end) in ends.iter().enumerate() {
                if end.neighbours[ahead] {
                    let message = &mut own[index * labels..][..labels];
                    for_lanes!(simd, labels, |l, at| {
                        l.store(message, at, l.load(message, at) + l.load(belief, at))
                    });
                }
            }
        }
    }
}

/// Sets the entries of dead labels to infinity and returns the least of the others.
#[inline(always)]
fn mask_dead<S: Simd>(simd: S, row: &mut [f64], unary: &[f64]) -> f64 {
    let mut least = Least::new(simd);
    for_lanes!(simd, unary.len(), |l, at| {
        let value = l.if_finite(l.load(unary, at), l.load(row, at));
        l.lower(&mut least, value);
        l.store(row, at, value);
    });
    least.get()
}
