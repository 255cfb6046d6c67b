//! A fractional point as a graph of partitions of domains: each splits a variable's labels into one and the rest.
//!
//! Round a cycle of partitions, a labelling changes sides an even number of times. A point that breaks that
//! rule in expectation lies outside the hull of the labellings: these are the cycle inequalities.

use crate::point::Point;
use mrf_bounds::{FactorSolver, Lifted};
use smallvec::SmallVec;
use std::ops::Range;

/// Less mass than this is the noise of an unfinished solve.
const LEAST_MASS: f64 = 1e-3;
/// The most labels of one variable that are split off. A factor's relations grow with the square of that.
const MOST_SPLIT: usize = 4;
/// The pairs of a factor with more fractional variables than this are too many to look at.
const MOST_MEMBERS: usize = 12;

#[derive(Clone, Copy)]
pub(crate) struct Partition {
    pub(crate) variable: u32,
    pub(crate) label: u32,
}

/// The chance that a labelling lies on the other side of another partition.
#[derive(Clone, Copy)]
pub(crate) struct Relation {
    pub(crate) other: u32,
    pub(crate) differs: f32,
}

pub(crate) struct Partitions {
    pub(crate) partitions: Vec<Partition>,
    pub(crate) relations: Vec<Vec<Relation>>,
    /// By variable of the source: its partitions.
    ranges: Vec<Range<usize>>,
}

/// The labels with most mass, but for the second of two, whose partition would be the first's.
fn asked_labels(masses: &[f64]) -> SmallVec<[usize; 4]> {
    let mut labels: SmallVec<[usize; 4]> =
        (0..masses.len()).filter(|&label| masses[label] > LEAST_MASS).collect();
    labels.sort_by(|&a, &b| masses[b].total_cmp(&masses[a]));
    labels.truncate(if labels.len() <= 2 { labels.len().saturating_sub(1) } else { MOST_SPLIT });
    labels
}

impl Partitions {
    pub(crate) fn new(point: &Point<'_>) -> Self {
        let mut all = Self { partitions: Vec::new(), relations: Vec::new(), ranges: Vec::new() };
        for variable in 0..point.lifted.source().variable_count() as u32 {
            let first = all.partitions.len();
            let labels = asked_labels(point.masses(variable));
            all.partitions.extend(labels.iter().map(|&label| Partition { variable, label: label as u32 }));
            all.ranges.push(first..all.partitions.len());
        }
        all.relations.resize(all.partitions.len(), Vec::new());
        let mut solver = FactorSolver::new(point.graph.model(), f64::INFINITY);
        for factor in 0..point.graph.model().factor_count() {
            all.relate(point, factor, &mut solver);
        }
        all
    }

    fn of(&self, variable: u32) -> Range<usize> {
        self.ranges[variable as usize].clone()
    }

    /// Relates the partitions of a factor's variables, by its optimal plan.
    fn relate(&mut self, point: &Point<'_>, factor: usize, solver: &mut FactorSolver<'_>) {
        let scope = point.members(factor);
        let positions: SmallVec<[usize; 4]> =
            (0..scope.len()).filter(|&position| !self.of(scope[position]).is_empty()).collect();
        if !(2..=MOST_MEMBERS).contains(&positions.len()) || !Lifted::can_tie(point.lifted.source(), scope) {
            return;
        }
        let asked = |&position: &usize| self.of(scope[position]).map(move |partition| (position, partition));
        let asked: SmallVec<[(usize, usize); 8]> = positions.iter().flat_map(asked).collect();
        let mut differs = SmallVec::<[f64; 16]>::from_elem(0.0, asked.len() * asked.len());
        point.for_each_tuple(factor, solver, |tuple, mass| {
            let answer = |&(position, partition): &(usize, usize)| {
                tuple[position] == self.partitions[partition].label as usize
            };
            for (row, first) in differs.chunks_exact_mut(asked.len()).zip(&asked) {
                for (sum, second) in row.iter_mut().zip(&asked) {
                    *sum += if answer(first) == answer(second) { 0.0 } else { mass };
                }
            }
        });
        for (row, &(position, partition)) in differs.chunks_exact(asked.len()).zip(&asked) {
            let others =
                row.iter().zip(&asked).filter(|(_, (other_position, _))| *other_position != position);
            let relation = |(&sum, &(_, other)): (&f64, &(usize, usize))| Relation {
                other: other as u32,
                differs: sum.min(1.0) as f32,
            };
            self.relations[partition].extend(others.map(relation));
        }
    }
}
