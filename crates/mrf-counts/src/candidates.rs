//! The changes that may be worth a move, by the costs alone.

use crate::count::Count;
use crate::labelling::{Change, Labelling};
use crate::terms::Terms;
use mrf_bounds::factor_ranges;

/// What looking at a label takes, and at a variable.
const LABEL_WORK: usize = 6;
const VARIABLE_WORK: usize = 20;

/// A label of a variable, with what it costs.
#[derive(Clone, Copy, Debug)]
struct Choice {
    label: usize,
    cost: f64,
    /// Of the concave counts that it raises, the one that has most to save.
    main_count: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct Candidates<'g> {
    terms: &'g Terms<'g>,
    /// The most labels of a variable.
    pub(crate) label_count: usize,
    /// By variable: the most that its other factors can save.
    reaches: Vec<f64>,
    /// By count: the least that a concave one charges for one more.
    least_slopes: Vec<f64>,
    /// By variable: its label, with the most that giving it up can save; and its cheapest alternative.
    held: Vec<Choice>,
    alternatives: Vec<Choice>,
    pub(crate) work: usize,
}

/// What a concave count costs more than if it were 0.
fn saving(count: &Count<'_>, tally: usize) -> f64 {
    if count.is_concave() { count.cost(tally) - count.cost(0) } else { 0.0 }
}

impl<'g> Candidates<'g> {
    pub(crate) fn new(terms: &'g Terms<'g>) -> Self {
        let model = terms.graph.model();
        let mut reaches = mrf_stop::filled(0.0, model.variable_count());
        for ((factor, range), _) in
            model.factors().zip(factor_ranges(model)).zip(&terms.is_count).filter(|own| !own.1)
        {
            factor
                .scope()
                .iter()
                .for_each(|&variable| reaches[variable as usize] += (range.largest - range.least).max(0.0));
        }
        let least_slope =
            |count: &Count<'_>| if count.is_concave() { count.slope(count.members) } else { 0.0 };
        Self {
            terms,
            label_count: (0..reaches.len()).map(|variable| model.label_count(variable)).max().unwrap_or(1),
            reaches,
            least_slopes: terms.counts.iter().map(least_slope).collect(),
            held: Vec::new(),
            alternatives: Vec::new(),
            work: 0,
        }
    }

    /// The sum of some values, by count, over the counts that a label raises.
    #[inline]
    fn sum_at(&self, place: usize, values: &[f64]) -> f64 {
        self.terms.raised_by(place).iter().map(|&count| values[count as usize]).sum()
    }

    fn choice(&self, labelling: &Labelling<'_>, (variable, label): Change, cost: f64) -> Choice {
        let raised = self
            .terms
            .raised_by(self.terms.graph.label_start(variable) + label)
            .iter()
            .map(|&count| count as usize);
        let savings =
            raised.map(|count| (saving(&self.terms.counts[count], labelling.tallies[count].max(1)), count));
        let main_count = savings.filter(|own| own.0 > 0.0).reduce(|a, b| if b.0 > a.0 { b } else { a });
        Choice { label, cost, main_count: main_count.map(|own| own.1) }
    }

    fn held_by(&self, labelling: &Labelling<'_>, variable: usize) -> Choice {
        let place = labelling.place(variable);
        let counts = self
            .terms
            .raised_by(place)
            .iter()
            .map(|&count| (&self.terms.counts[count as usize], labelling.tallies[count as usize]));
        let saved: f64 =
            counts.filter(|own| own.0.is_concave()).map(|(count, tally)| count.slope(tally)).sum();
        let cost = self.terms.graph.unaries()[place] + self.reaches[variable] + saved;
        self.choice(labelling, (variable, labelling.labels[variable]), cost)
    }

    /// What a [`survey`](Self::survey) takes.
    pub(crate) fn survey_work(&self) -> usize {
        LABEL_WORK * self.terms.graph.unaries().len()
    }

    /// Finds the alternatives under a labelling. They only grow less apt if it changes.
    pub(crate) fn survey(&mut self, labelling: &Labelling<'_>) {
        let (terms, variables) = (self.terms, self.reaches.len());
        let next_slope = |(count, &tally): (&Count<'_>, &usize)| {
            if count.is_concave() { count.slope(count.members.min(tally + 1)) } else { 0.0 }
        };
        let slopes: Vec<f64> = terms.counts.iter().zip(&labelling.tallies).map(next_slope).collect();
        let alternative = |variable: usize| {
            let (unary, first, own) =
                (terms.graph.unary(variable), terms.graph.label_start(variable), labelling.labels[variable]);
            mrf_stop::count(LABEL_WORK * unary.len());
            let costs = (0..unary.len())
                .filter(|&label| label != own)
                .map(|label| (unary[label] + self.sum_at(first + label, &slopes), label));
            let (cost, label) = costs.fold((f64::INFINITY, own), |a, b| if b.0 < a.0 { b } else { a });
            self.choice(labelling, (variable, label), cost)
        };
        self.alternatives = mrf_stop::mapped(variables, alternative);
        self.held = mrf_stop::mapped(variables, |variable| self.held_by(labelling, variable));
        self.work += self.survey_work();
    }

    /// By count: by how much it would gain if all whose main count it is paid this instead.
    fn gains(&self, labelling: &Labelling<'_>, cost: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut gains: Vec<f64> = self
            .terms
            .counts
            .iter()
            .zip(&labelling.tallies)
            .map(|(count, &tally)| saving(count, tally))
            .collect();
        mrf_stop::count(gains.len() + self.held.len());
        for (variable, held) in self.held.iter().enumerate() {
            held.main_count
                .into_iter()
                .for_each(|count| gains[count] -= (cost(variable) - held.cost).max(0.0));
        }
        gains
    }

    /// For each count that may be worth leaving, the best first: the moves of its members to their alternatives.
    pub(crate) fn drops(&self, labelling: &Labelling<'_>) -> Vec<Vec<Change>> {
        let gains = self.gains(labelling, |variable| self.alternatives[variable].cost);
        let mut drops: Vec<(f64, Vec<Change>)> = gains.into_iter().map(|gain| (gain, Vec::new())).collect();
        for (variable, (held, alternative)) in self.held.iter().zip(&self.alternatives).enumerate() {
            held.main_count.into_iter().for_each(|count| drops[count].1.push((variable, alternative.label)));
        }
        drops.retain(|own| own.0 > 0.0);
        drops.sort_by(|a, b| b.0.total_cmp(&a.0));
        drops.into_iter().map(|own| own.1).collect()
    }

    /// The variables that may gain by a label. If a count may be worth leaving, all its members come, each with that label or
    /// else with an alternative that will stay. So one move can also put a label in the place of another.
    pub(crate) fn for_label(&mut self, labelling: &Labelling<'_>, label: usize) -> Vec<Change> {
        let (graph, has_rewards) = (self.terms.graph, self.least_slopes.iter().any(|&slope| slope < 0.0));
        let cost_at = |place: usize| {
            graph.unaries()[place] + if has_rewards { self.sum_at(place, &self.least_slopes) } else { 0.0 }
        };
        let cost_of = |variable: usize| {
            let place = graph
                .model()
                .label_range(variable)
                .nth(label)
                .filter(|_| labelling.labels[variable] != label);
            place.map_or(f64::INFINITY, cost_at)
        };
        let costs = mrf_stop::mapped(self.held.len(), cost_of);
        for variable in 0..costs.len() {
            if self.held[variable].label != labelling.labels[variable] {
                self.held[variable] = self.held_by(labelling, variable);
            }
        }
        self.work += VARIABLE_WORK * costs.len() + labelling.tallies.len();

        let doubtful =
            self.gains(labelling, |variable| costs[variable].min(self.alternatives[variable].cost));
        let best = |variable: usize| match self.alternatives[variable] {
            alternative
                if alternative.cost < costs[variable]
                    && alternative.main_count.is_none_or(|count| doubtful[count] <= 0.0) =>
            {
                (alternative.cost, alternative.label)
            }
            _ => (costs[variable], label),
        };
        let gains = self.gains(labelling, |variable| {
            if self.held[variable].label == label { f64::INFINITY } else { best(variable).0 }
        });
        let change = |(variable, held): (usize, &Choice)| match held.main_count {
            Some(count) if gains[count] > 0.0 => {
                Some((variable, best(variable).1)).filter(|own| own.1 != held.label)
            }
            _ => (costs[variable] < held.cost).then_some((variable, label)),
        };
        self.held.iter().enumerate().filter_map(change).collect()
    }
}
