//! Block ascent on the variables that are still undecided, as a compact model of their own.

use crate::{Ascent, Direction, End, Graph};
use mrf_core::{Error, Model, ModelBuilder};
use rustc_hash::FxHashMap;
use std::ops::Range;

impl Graph<'_> {
    /// Whether all of a factor's other variables are marked.
    #[inline(always)]
    pub(crate) fn is_among(&self, end: &End, marked: &[bool]) -> bool {
        match end.partner() {
            Some((other, _)) => marked[other],
            None => {
                self.model().factor(end.factor()).scope().iter().all(|&variable| marked[variable as usize])
            }
        }
    }

    /// Sweeps backwards and forwards `count` times over the marked variables and the factors among them.
    /// A forward sweep with [`Ascent::gathering`] should come first. The bound never falls.
    pub fn ascend_part(&self, messages: &mut [f64], marked: &[bool], count: usize) -> Result<(), Error> {
        let (model, rows) = self.part(messages, marked)?;
        let (part, mut own) = (Graph::new(&model)?, Vec::with_capacity(rows.iter().map(Range::len).sum()));
        rows.iter().for_each(|row| own.extend_from_slice(&messages[row.clone()]));
        for direction in [Direction::Backward, Direction::Forward].repeat(count) {
            part.ascend(&mut own, direction, Ascent::default());
        }
        part.ascend(&mut own, Direction::Backward, Ascent::default());
        let mut rest = &own[..];
        rows.into_iter().for_each(|row| {
            messages[row.clone()].copy_from_slice(rest.split_off(..row.len()).unwrap_or_default())
        });
        Ok(())
    }

    /// The model of the marked variables, and where its messages lie among this graph's.
    fn part(&self, messages: &[f64], marked: &[bool]) -> Result<(Model, Vec<Range<usize>>), Error> {
        let variables: Vec<usize> = (0..marked.len()).filter(|&variable| marked[variable]).collect();
        let mut numbers = vec![0; marked.len()];
        variables.iter().enumerate().for_each(|(number, &variable)| numbers[variable] = number);
        let mut builder =
            ModelBuilder::new(&variables.iter().map(|&v| self.model().label_count(v)).collect::<Vec<_>>())?;
        let (mut shared, mut rows, mut unary, mut scope) =
            (FxHashMap::default(), Vec::new(), Vec::new(), Vec::new());
        for (number, &variable) in variables.iter().enumerate() {
            unary.clear();
            unary.extend_from_slice(self.unary(variable));
            for (end, start) in
                self.ends(variable).iter().zip((self.message_start(variable)..).step_by(unary.len()))
            {
                if !self.is_among(end, marked) {
                    unary
                        .iter_mut()
                        .zip(&messages[start..])
                        .for_each(|(cost, message)| *cost -= if cost.is_finite() { *message } else { 0.0 });
                    continue;
                }
                rows.push(start..start + unary.len());
                if end.slot() == 0 {
                    let factor = self.model().factor(end.factor());
                    let costs = shared
                        .entry(factor.costs_id())
                        .or_insert_with(|| builder.share(factor.costs()))
                        .clone()?;
                    scope.clear();
                    scope.extend(factor.scope().iter().map(|&member| numbers[member as usize]));
                    builder.add_shared(&scope, factor.weight(), costs)?;
                }
            }
            builder.add_unary(number, &unary)?;
        }
        Ok((builder.build()?, rows))
    }
}
