//! The most violated cycle inequality through each partition, by shortest paths.
//!
//! A walk *keeps* the answer along a relation at a length of the chance that it differs, and *flips* it at the
//! chance that it does not. A closed walk with an odd number of flips has a length of 1 or more at every labelling.
//!
//! So a shorter one is a violated inequality. For cycle inequalities on such partitions, see Sontag, Choe and Li
//! (2012), "Efficiently searching for frustrated cycles in MAP inference".

use crate::partitions::Partitions;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A walk must fall short of 1 by this much, which an unfinished solve does not cause.
const LEAST_VIOLATION: f32 = 0.02;
/// The most walks that the search from one partition reports. Each cycle is met from both sides.
const MOST_MEETINGS: usize = 8;
/// The most relations that the search from one partition looks at.
const MOST_STEPS: usize = 20_000;

pub(crate) struct OddCycle {
    pub(crate) length: f32,
    pub(crate) partitions: Vec<u32>,
}

/// Two walks from the start to one partition, of which just one is odd. Together they are an odd closed walk.
struct Meeting {
    length: f32,
    states: [u32; 2],
}

/// Dijkstra's search on two copies of the partitions: state `2 q + 1` is `q` after an odd number of flips.
pub(crate) struct Finder<'a> {
    partitions: &'a Partitions,
    /// Each step adds this length, so that short cycles come first, and long ones must be violated more.
    step_length: f32,
    distances: Vec<f32>,
    parents: Vec<u32>,
    recorded: Vec<u32>,
    /// Distances order like their bits.
    queue: BinaryHeap<Reverse<(u32, u32)>>,
    /// The relations looked at so far.
    pub(crate) steps: usize,
}

impl<'a> Finder<'a> {
    pub(crate) fn new(partitions: &'a Partitions, step_length: f32) -> Self {
        let states = 2 * partitions.partitions.len();
        let distances = vec![f32::INFINITY; states];
        let parents = vec![0; states];
        Self {
            partitions,
            step_length,
            distances,
            parents,
            recorded: Vec::new(),
            queue: BinaryHeap::new(),
            steps: 0,
        }
    }

    /// Violated cycles that are, or hang on, short odd walks from a partition back to itself.
    pub(crate) fn through(&mut self, partition: usize) -> Vec<OddCycle> {
        for state in self.recorded.drain(..) {
            self.distances[state as usize] = f32::INFINITY;
        }
        self.queue.clear();
        let start = 2 * partition as u32;
        let last_step = self.steps + MOST_STEPS;
        self.record(start, start, 0.0);
        let longest = 1.0 - LEAST_VIOLATION;
        let mut meetings = Vec::new();
        while let Some(Reverse((bits, state))) = self.queue.pop() {
            let distance = f32::from_bits(bits);
            if 2.0 * distance + self.step_length >= longest
                || self.steps > last_step
                || meetings.len() >= MOST_MEETINGS
            {
                break;
            } else if distance > self.distances[state as usize] {
                continue;
            }
            let relations = &self.partitions.relations[state as usize / 2];
            self.steps += relations.len();
            for relation in relations {
                for (flip, length) in [(0, relation.differs), (1, 1.0 - relation.differs)] {
                    let next = 2 * relation.other + ((state & 1) ^ flip);
                    let further = distance + length + self.step_length;
                    let total = further + self.distances[next as usize ^ 1];
                    if total < longest {
                        meetings.push(Meeting { length: total, states: [state, next ^ 1] });
                    }
                    if further < self.distances[next as usize] && 2.0 * further <= longest {
                        self.record(next, state, further);
                    }
                }
            }
        }
        meetings.sort_by(|a, b| a.length.total_cmp(&b.length));
        let cycle =
            |&Meeting { length, states }: &Meeting| OddCycle { length, partitions: self.cycle(states) };
        meetings.iter().take(MOST_MEETINGS).map(cycle).collect()
    }

    /// Notes a shorter way to a state.
    fn record(&mut self, state: u32, parent: u32, distance: f32) {
        self.distances[state as usize] = distance;
        self.parents[state as usize] = parent;
        self.recorded.push(state);
        self.queue.push(Reverse((distance.to_bits(), state)));
    }

    /// The partitions on the ways to two states, from where those part.
    fn cycle(&self, states: [u32; 2]) -> Vec<u32> {
        let parent = |&state: &u32| Some(self.parents[state as usize]).filter(|&parent| parent != state);
        let [mut first, mut second] =
            states.map(|state| std::iter::successors(Some(state), parent).collect::<Vec<u32>>());
        let shared = first.iter().rev().zip(second.iter().rev()).take_while(|(a, b)| a == b).count();
        first.truncate(first.len() + 1 - shared);
        second.truncate(second.len() - shared);
        first.iter().chain(second.iter().rev()).map(|state| state / 2).collect()
    }
}
