//! What the cliques add to a move.
//!
//! A count pays by one of its lines. A further node, its *switch*, may change to the other one, which helps if enough members
//! cross in one direction. Those that could cross in the other are charged as if they did, so no move costs more than its cut.
//!
//! Sources: Delong, Osokin, Isack and Boykov (2012), "Fast approximate energy minimization with label costs"; Kohli, Ladický
//! and Torr (2009), "Robust higher order potentials for enforcing label consistency".

use super::network::{MOST_CAPACITY, Network};
use max_flow::Edge;
use mrf_bounds::{Cliques, Pairwise};

/// A variable with its label, and the one that it is offered.
#[derive(Clone, Copy)]
pub(super) struct Change {
    pub(super) variable: usize,
    /// It would leave the counts of the first, and enter those of the second.
    pub(super) labels: [usize; 2],
}

const LEAVING: usize = 0;
const ENTERING: usize = 1;

/// A count in the move in hand.
#[derive(Clone, Copy, Default)]
struct Crossing {
    /// By direction: the members that may cross, and what each pays for that.
    members: [u32; 2],
    costs: [f32; 2],
    switch: Option<Switch>,
}

#[derive(Clone, Copy)]
struct Switch {
    node: u32,
    /// The direction in which members help it, and their arcs to it and from it.
    direction: usize,
    capacities: [f32; 2],
}

/// How many members of each clique have each label. Counts are numbered by clique and label.
pub(super) struct Tallies<'a> {
    pairwise: &'a Pairwise<'a>,
    cliques: &'a Cliques,
    labels: usize,
    tallies: Vec<u32>,
    crossings: Vec<Crossing>,
    /// The counts that have one.
    crossed: Vec<usize>,
}

impl<'a> Tallies<'a> {
    /// With what they add to a network at most.
    pub(super) fn bytes(cliques: &Cliques, labels: usize, arc_bytes: usize) -> usize {
        let of_count = size_of::<u32>() + size_of::<Crossing>() + 2 * size_of::<usize>();
        of_count * labels * cliques.all().len() + 4 * arc_bytes * cliques.member_count()
    }

    pub(super) fn new(pairwise: &'a Pairwise<'a>, labelling: &[u16]) -> Self {
        let (cliques, labels) = (pairwise.edges().cliques(), pairwise.edges().labels());
        let mut tallies = mrf_stop::filled(0, labels * cliques.all().len());
        for (clique, tallies) in cliques.all().iter().zip(tallies.chunks_exact_mut(labels)) {
            mrf_stop::count(clique.members.len());
            cliques
                .variables(clique)
                .iter()
                .for_each(|&own| tallies[usize::from(labelling[own as usize])] += 1);
        }
        let crossings = mrf_stop::filled(Crossing::default(), tallies.len());
        Self { pairwise, cliques, labels, tallies, crossings, crossed: Vec::new() }
    }

    /// The counts that a variable raises with a label.
    fn raised(&self, variable: usize, label: usize) -> impl Iterator<Item = usize> + use<'a> {
        let labels = self.labels;
        self.cliques.at(variable).iter().map(move |member| labels * member.clique as usize + label)
    }

    /// The counts that a change crosses, with the direction.
    fn crossed_by(
        &self,
        Change { variable, labels }: Change,
    ) -> impl Iterator<Item = (usize, usize)> + use<'a> {
        mrf_stop::count(16 * self.cliques.at(variable).len());
        let own =
            |direction: usize| self.raised(variable, labels[direction]).map(move |count| (count, direction));
        own(LEAVING).chain(own(ENTERING))
    }

    fn lines(&self, count: usize) -> [mrf_bounds::Line; 2] {
        self.cliques.lines(&self.cliques.all()[count / self.labels], count % self.labels)
    }

    fn cost(&self, count: usize, tally: u32) -> f64 {
        let [few, many] = self.lines(count);
        few.at(tally as usize).min(many.at(tally as usize))
    }

    /// Whether a count would cost less without any member, as a label in use does.
    fn gains_if_empty(&self, count: usize) -> bool {
        self.cost(count, self.tallies[count]) > self.cost(count, 0)
    }

    fn note_crossings(&mut self, changes: impl Iterator<Item = Change>) {
        self.crossed.drain(..).for_each(|count| self.crossings[count] = Crossing::default());
        for change in changes {
            for (count, direction) in self.crossed_by(change) {
                let members = &mut self.crossings[count].members;
                self.crossed.extend((*members == [0, 0]).then_some(count));
                members[direction] += 1;
            }
        }
    }

    /// Adds the counts to a network whose first nodes are these changes.
    pub(super) fn add_to(
        &mut self,
        network: &mut Network,
        changes: impl Iterator<Item = Change> + Clone,
        per_cost: f64,
    ) {
        self.note_crossings(changes.clone());
        for &count in &self.crossed {
            self.crossings[count] = self.priced(count, network, per_cost);
        }
        for (node, change) in changes.enumerate() {
            for (count, direction) in self.crossed_by(change) {
                let Crossing { costs, switch, .. } = self.crossings[count];
                network.terminals[node][0] += costs[direction];
                if let Some(Switch { node: to, capacities, .. }) =
                    switch.filter(|own| own.direction == direction)
                {
                    network.edges.push(Edge { from: node, to: to as usize, capacities });
                }
            }
        }
    }

    /// Gives a count its costs, and a switch if that can gain.
    fn priced(&self, count: usize, network: &mut Network, per_cost: f64) -> Crossing {
        let narrow = |cost: f64| ((cost * per_cost) as f32).clamp(-MOST_CAPACITY, MOST_CAPACITY);
        let ([few, many], tally) = (self.lines(count), self.tallies[count] as usize);
        let (own, other, direction) =
            if few.at(tally) <= many.at(tally) { (few, many, ENTERING) } else { (many, few, LEAVING) };
        let costs_by = |slope: f64| [narrow(-slope), narrow(slope)];
        let mut crossing = Crossing { costs: costs_by(own.slope), ..self.crossings[count] };
        let [helpers, opponents] = [direction, 1 - direction].map(|own| f64::from(crossing.members[own]));
        let step = few.slope - many.slope;
        let without_helpers = other.at(tally) - own.at(tally) + step * opponents;
        if without_helpers < step * helpers {
            // Helpers pay by the flatter line, so that a large label cost takes no digits from their own.
            let (terminal, capacities) = if other.slope.abs() < own.slope.abs() {
                crossing.costs[direction] = costs_by(other.slope)[direction];
                (without_helpers, [0.0, narrow(step)])
            } else {
                (without_helpers - step * helpers, [narrow(step), 0.0])
            };
            crossing.switch = Some(Switch { node: network.terminals.len() as u32, direction, capacities });
            network.terminals.push([narrow(terminal), 0.0]);
        }
        crossing
    }

    pub(super) fn make(&mut self, change: Change) {
        for (count, direction) in self.crossed_by(change) {
            self.tallies[count] =
                if direction == ENTERING { self.tallies[count] + 1 } else { self.tallies[count] - 1 };
        }
    }

    /// The counts that gain if they are empty, those with the fewest members first.
    pub(super) fn worth_emptying(&self) -> Vec<usize> {
        mrf_stop::count(self.tallies.len());
        let mut counts: Vec<usize> = (0..self.tallies.len())
            .filter(|&count| self.tallies[count] > 0 && self.gains_if_empty(count))
            .collect();
        counts.sort_by_key(|&count| self.tallies[count]);
        counts
    }

    /// Those of them that some changes would leave with at most half of their members, but not with none.
    pub(super) fn nearly_emptied(&mut self, changes: impl Iterator<Item = Change>) -> Vec<usize> {
        self.note_crossings(changes);
        let is_nearly_emptied = |&count: &usize| {
            let (leaving, tally) = (self.crossings[count].members[LEAVING], self.tallies[count]);
            (tally.div_ceil(2)..tally).contains(&leaving) && self.gains_if_empty(count)
        };
        self.crossed.iter().copied().filter(is_nearly_emptied).collect()
    }

    /// The variables that raise a count.
    pub(super) fn members(&self, count: usize, labelling: &[u16]) -> impl Iterator<Item = usize> {
        let (variables, label) =
            (self.cliques.variables(&self.cliques.all()[count / self.labels]), count % self.labels);
        mrf_stop::count(variables.len());
        variables
            .iter()
            .map(|&variable| variable as usize)
            .filter(move |&own| usize::from(labelling[own]) == label)
    }

    /// A variable's cheapest label but its own, with what its counts charge for one more. They charge nothing for a label that is
    /// being `expanded`.
    pub(super) fn alternative(&self, variable: usize, own: usize, expanded: Option<usize>) -> usize {
        let (unary, mut best) = (self.pairwise.unary(variable), (f64::INFINITY, own));
        mrf_stop::count(4 * unary.len());
        for label in (0..unary.len()).filter(|&label| label != own) {
            let rise =
                |count| self.cost(count, self.tallies[count] + 1) - self.cost(count, self.tallies[count]);
            let counts = self.raised(variable, label).filter(|_| Some(label) != expanded);
            let cost = unary[label] + counts.map(rise).sum::<f64>();
            best = if cost < best.0 { (cost, label) } else { best };
        }
        best.1
    }
}
