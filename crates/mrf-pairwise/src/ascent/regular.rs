//! The sweep inside an image or a volume whose edges share a convex cost. It is that of [`sweep`](super::sweep), with every
//! row found before the loop, which would otherwise spend most of its time on that.

use crate::costs::SoleConvex;
use crate::vector::Vector;
use mrf_simd::Simd;
use std::cell::Cell;

/// A run in which each variable has an edge either way in each of `D` directions, and the first leads to the next variable.
pub(super) struct RegularRun<'a, const D: usize> {
    pub(super) convex: SoleConvex<'a>,
    /// The block's rows, and the weights from its first edge on.
    pub(super) costs: &'a [f32],
    pub(super) messages: &'a mut [f32],
    pub(super) weights: &'a [f32],
    /// Its first variable and that one's earlier neighbours, counted from the start of the block.
    pub(super) first: usize,
    pub(super) earlier: [usize; D],
    pub(super) length: usize,
    /// What each edge ahead gets of a belief.
    pub(super) share: f32,
}

/// By variable and direction.
type MessageRows<'a, M, const N: usize, const D: usize> = &'a [[[M; N]; D]];

/// The rows of one run, by its steps.
struct RunRows<'a, V: Vector<S>, S: Simd, const N: usize, const D: usize> {
    costs: &'a [[V::Array<f32>; N]],
    ahead: [MessageRows<'a, V::Array<Cell<f32>>, N, D>; D],
    behind: [MessageRows<'a, V::Array<Cell<f32>>, N, D>; D],
    weights_ahead: [&'a [[f32; D]]; D],
    /// Each visit waits for the message of the one before, so that stays in registers.
    carried: [V; N],
}

impl<const D: usize> RegularRun<'_, D> {
    /// Returns the run's part of the bound. It fills the `beliefs` that there is room for.
    ///
    /// With a `partner`, it also sweeps the like run that lies so many variables on, step by step after this one. One
    /// then works while the other waits for its message.
    #[inline(always)]
    pub(super) fn sweep<S: Simd, V: Vector<S>, const N: usize, const FORWARD: bool>(
        self,
        simd: S,
        partner: Option<isize>,
        beliefs: &mut [[V; N]],
    ) -> f64 {
        let Self { convex, length, .. } = self;
        let costs = V::arrays(self.costs).as_chunks::<N>().0;
        // The run's own messages and those of its neighbours overlap.
        let cells = V::arrays(Cell::from_mut(self.messages).as_slice_of_cells());
        let all = (costs, cells.as_chunks::<N>().0.as_chunks::<D>().0, self.weights.as_chunks::<D>().0);
        let mut own = RunRows::<V, S, N, D>::new::<FORWARD>(simd, all, self.first, self.earlier, length);
        let (share, mut bound) = (V::all(simd, self.share), 0.0);
        let at = |step: usize| if FORWARD { step } else { length - 1 - step };
        if let Some(apart) = partner {
            let (first, earlier) = (
                self.first.wrapping_add_signed(apart),
                self.earlier.map(|other| other.wrapping_add_signed(apart)),
            );
            let mut other = RunRows::<V, S, N, D>::new::<FORWARD>(simd, all, first, earlier, length);
            for step in 0..length {
                let taken = own.visit(simd, convex, share, at(step)).1;
                bound += f64::from(taken) + f64::from(other.visit(simd, convex, share, at(step)).1);
            }
            return bound;
        }
        for step in 0..length {
            let (belief, taken) = own.visit(simd, convex, share, at(step));
            if let Some(stored) = beliefs.get_mut(at(step)) {
                *stored = belief;
            }
            bound += f64::from(taken);
        }
        bound
    }
}

/// The costs, the messages and the weights of a block, by variable.
type BlockRows<'a, C, M, const N: usize, const D: usize> =
    (&'a [[C; N]], MessageRows<'a, M, N, D>, &'a [[f32; D]]);

impl<'a, V: Vector<S>, S: Simd, const N: usize, const D: usize> RunRows<'a, V, S, N, D> {
    #[inline(always)]
    fn new<const FORWARD: bool>(
        simd: S,
        (costs, messages, weights): BlockRows<'a, V::Array<f32>, V::Array<Cell<f32>>, N, D>,
        first: usize,
        earlier: [usize; D],
        length: usize,
    ) -> Self {
        let (mut ahead, mut behind) = ([&messages[first..][..length]; D], [&messages[first..][..length]; D]);
        let mut weights_ahead = [&weights[first..][..length]; D];
        for (direction, &other) in earlier.iter().enumerate() {
            if FORWARD {
                behind[direction] = &messages[other..][..length];
            } else {
                (ahead[direction], weights_ahead[direction]) =
                    (&messages[other..][..length], &weights[other..][..length]);
            }
        }
        let mut carried = [V::all(simd, 0.0); N];
        for (vector, cells) in carried.iter_mut().zip(&behind[0][if FORWARD { 0 } else { length - 1 }][0]) {
            *vector = V::get(simd, cells);
        }
        Self { costs: &costs[first..][..length], ahead, behind, weights_ahead, carried }
    }

    /// Returns the variable's belief, and its part of the bound.
    #[inline(always)]
    #[allow(
        clippy::needless_range_loop,
        reason = "an iterator over the rows would move them through memory, and stall"
    )]
    fn visit(&mut self, simd: S, convex: SoleConvex<'_>, share: V, at: usize) -> ([V; N], f32) {
        let zeros = [V::all(simd, 0.0); N];
        let (mut belief, mut received, mut taken) = (zeros, [zeros; D], 0.0);
        for (part, sum) in belief.iter_mut().enumerate() {
            *sum = V::load(simd, self.costs[at][part].as_ref(), 0);
            for direction in 0..D {
                received[direction][part] = V::get(simd, &self.ahead[direction][at][direction][part]);
                *sum = *sum + received[direction][part];
            }
            for direction in (1..D).rev() {
                *sum = *sum + V::get(simd, &self.behind[direction][at][direction][part]);
            }
            *sum = *sum + self.carried[part];
        }
        for direction in 0..D {
            let mut row = zeros;
            for part in 0..N {
                row[part] = share * belief[part] - received[direction][part];
            }
            taken += convex.transform(simd, self.weights_ahead[direction][at][direction], &mut row);
            for (vector, cells) in row.iter().zip(&self.ahead[direction][at][direction]) {
                vector.set(cells);
            }
            self.carried = if direction == 0 { row } else { self.carried };
        }
        (belief, taken)
    }
}
