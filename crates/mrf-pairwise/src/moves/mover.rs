//! Moves on one block of a labelling.

use super::network::{MOST_CAPACITY, Network};
use super::tallies::{Change, Tallies};
use crate::ascent::{Messages, Notes};
use crate::costs::{EdgeCosts, Side};
use max_flow::Edge;
use mrf_bounds::{Neighbour, Pairwise};
use mrf_core::plumbing::Budget;
use std::ops::Range;

/// Marks a variable that is offered nothing.
const OUTSIDE: u32 = u32::MAX;
/// What an offer takes in a list that grows by doubling.
const OFFER_BYTES: usize = 2 * size_of::<Offer>();
/// So many offers need no room in the budget, which is asked again after as many more.
const FREE_OFFERS: usize = 1 << 12;

/// Most terminals cancel under the messages, but for this much rounding. Each that is left would be a root of the search.
const MESSAGE_NOISE: f32 = 1e-5;

/// A label for a variable, which is counted from the start of its block.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub(crate) own: u32,
    pub(crate) position: u16,
}

impl Offer {
    /// In a block that has all variables, with all their labels.
    fn change(self, labels: &[u16]) -> Change {
        Change {
            variable: self.own as usize,
            labels: [labels[self.own as usize].into(), self.position.into()],
        }
    }
}

/// The labels of a block, by their positions, and room for moves on them.
pub(crate) struct Mover<'a> {
    pairwise: &'a Pairwise<'a>,
    variables: Range<usize>,
    /// The labels of all variables before the moves. Only those outside the block are read again.
    around: &'a [u16],
    costs: &'a EdgeCosts,
    /// Per variable of the block: its node in the move in hand.
    nodes: Vec<u32>,
    network: Network,
    /// If the model has cliques. The block then has all variables.
    tallies: Option<Tallies<'a>>,
    /// From costs to capacities.
    per_cost: f64,
    /// They are nearly a maximum flow for any move.
    pub(crate) messages: Option<&'a Messages>,
    /// If the cuts are multilevel ones: their seed.
    pub(crate) multilevel: Option<u32>,
}

impl<'a> Mover<'a> {
    pub(crate) fn new(
        pairwise: &'a Pairwise<'a>,
        variables: Range<usize>,
        around: &'a [u16],
        costs: &'a EdgeCosts,
        unit: f64,
    ) -> Self {
        let nodes = vec![OUTSIDE; variables.len()];
        let per_cost = 1.0 / unit;
        Self {
            pairwise,
            variables,
            around,
            costs,
            nodes,
            network: Network::default(),
            tallies: (!pairwise.edges().cliques().is_empty()).then(|| Tallies::new(pairwise, around)),
            per_cost,
            messages: None,
            multilevel: None,
        }
    }

    #[inline(always)]
    fn label(&self, labels: &[u16], variable: usize) -> u16 {
        labels
            .get(variable.wrapping_sub(self.variables.start))
            .copied()
            .unwrap_or_else(|| self.around[variable])
    }

    #[inline(always)]
    fn node(&self, variable: usize) -> u32 {
        self.nodes.get(variable.wrapping_sub(self.variables.start)).copied().unwrap_or(OUTSIDE)
    }

    /// Expands each label in turn over its candidates, which are all allowed labels if there are no `notes`. Returns
    /// how many variables the cuts had. A variable with an edge to an earlier block rests, since that block is moving too.
    pub(crate) fn expand(&mut self, labels: &mut [u16], notes: Option<&Notes>, budget: &Budget) -> usize {
        let (edges, sets) = (self.pairwise.edges(), self.pairwise.sets());
        let first = self.variables.start;
        let mut offers = vec![Vec::new(); edges.labels()];
        let (mut count, mut listed, mut granted) = (0, 0, FREE_OFFERS);
        for (own, variable) in self.variables.clone().enumerate() {
            if listed >= granted {
                granted = listed + FREE_OFFERS;
                // Without room for more, the variables so far move by themselves.
                if !budget.admits(OFFER_BYTES * granted * rayon::current_num_threads()) {
                    count += self.cut_each(labels, &mut offers, budget);
                    (listed, granted) = (0, FREE_OFFERS);
                }
            }
            let mut rests = false;
            if first > 0 && own < edges.longest_edge() {
                edges.for_each_earlier(variable, |edge| rests |= edge.other < first);
            }
            let has_choice = notes.is_none_or(|notes| notes.candidate_count(variable) > 1);
            let mut offer = |position: usize| {
                if !rests && (has_choice || position != usize::from(labels[own])) {
                    offers[sets.label(variable, position)]
                        .push(Offer { own: own as u32, position: position as u16 });
                    listed += 1;
                }
            };
            match notes {
                Some(notes) => notes.for_each_candidate(variable, offer),
                None => self.for_each_affordable(variable, &mut offer),
            }
        }
        count + self.cut_each(labels, &mut offers, budget) + self.empty_counts(labels, budget)
    }

    /// Offers the members of each count that gains if it is empty their alternatives. Returns how many variables the cuts had.
    fn empty_counts(&mut self, labels: &mut [u16], budget: &Budget) -> usize {
        let (mut count, mut offers) = (0, Vec::new());
        for number in self.tallies.iter().flat_map(Tallies::worth_emptying).collect::<Vec<_>>() {
            if budget.stop.is_set() {
                break;
            }
            offers.clear();
            self.offer_alternatives(labels, &[number], None, &mut offers);
            self.cut(labels, &offers);
            count += offers.len();
        }
        count
    }

    /// Adds one for each member of some counts that has no offer yet. So an expansion can put its label in the place of another.
    fn offer_alternatives(
        &mut self,
        labels: &[u16],
        counts: &[usize],
        expanded: Option<usize>,
        offers: &mut Vec<Offer>,
    ) {
        let Some(tallies) = self.tallies.as_ref().filter(|_| !counts.is_empty()) else { return };
        offers.iter().for_each(|offer| self.nodes[offer.own as usize] = 0);
        for variable in counts.iter().flat_map(|&count| tallies.members(count, labels)) {
            if self.nodes[variable] == OUTSIDE {
                let position = tallies.alternative(variable, labels[variable].into(), expanded) as u16;
                if position != labels[variable] {
                    self.nodes[variable] = 0;
                    offers.push(Offer { own: variable as u32, position });
                }
            }
        }
    }

    /// Makes the move of each list of offers, and empties it. Returns how many variables the cuts had.
    fn cut_each(&mut self, labels: &mut [u16], lists: &mut [Vec<Offer>], budget: &Budget) -> usize {
        let mut count = 0;
        for (label, mut offers) in lists.iter_mut().map(std::mem::take).enumerate() {
            if budget.stop.is_set() {
                break;
            }
            offers.retain(|offer| labels[offer.own as usize] != offer.position);
            if let Some(tallies) = &mut self.tallies {
                let counts = tallies.nearly_emptied(offers.iter().map(|offer| offer.change(labels)));
                self.offer_alternatives(labels, &counts, Some(label), &mut offers);
            }
            self.cut(labels, &offers);
            count += offers.len();
        }
        count
    }

    /// Visits the labels that cost no more beyond the cheapest than the variable's edges could save, nor more than the cap.
    fn for_each_affordable(&self, variable: usize, visit: impl FnMut(usize)) {
        let (unary, mut savings) = (self.pairwise.unary(variable), 0.0);
        self.pairwise
            .edges()
            .for_each_at(variable, |edge| savings += f64::from(self.costs.at(edge.edge).far));
        let limit = unary.iter().copied().fold(f64::INFINITY, f64::min)
            + savings.min(self.costs.cap.into()) / self.per_cost;
        (0..unary.len()).filter(|&position| unary[position] <= limit).for_each(visit);
    }

    /// The best move in which each variable keeps its label or takes the one offered.
    ///
    /// An edge that would rather have its variables choose differently is charged more for that, until it does not. The
    /// move is then no longer the best, but keeping all labels and taking all offers are still priced truly.
    pub(crate) fn cut(&mut self, labels: &mut [u16], offers: &[Offer]) {
        for (offer, node) in offers.iter().zip(0..) {
            self.nodes[offer.own as usize] = node;
        }
        let sets = self.pairwise.sets();
        let Network { mut terminals, mut edges } = std::mem::take(&mut self.network);
        let noise = if self.messages.is_some() { MESSAGE_NOISE } else { 0.0 };
        edges.clear();
        terminals.clear();
        for (node, &Offer { own, position }) in offers.iter().enumerate() {
            let variable = self.variables.start + own as usize;
            let positions = [usize::from(labels[own as usize]), usize::from(position)];
            let (old, new) = (sets.label(variable, positions[0]), sets.label(variable, positions[1]));
            let unary = self.pairwise.unary(variable);
            let (kept, offered) = (unary[positions[0]], unary[positions[1]]);
            // An offer that is forbidden is refused, even in place of another such label.
            let change = if offered.is_finite() { offered - kept } else { offered };
            let mut change = ((change * self.per_cost) as f32).clamp(-MOST_CAPACITY, MOST_CAPACITY);
            self.pairwise.edges().for_each_at(
                variable,
                #[inline(always)]
                |Neighbour { edge, other, .. }| {
                    let (cost, side) = (self.costs.at(edge), Side::of(variable, other));
                    let other_old = sets.label(other, usize::from(self.label(labels, other)));
                    let (neither, own_alone) = (cost.of(side, old, other_old), cost.of(side, new, other_old));
                    let Some(offer) = offers.get(self.node(other) as usize) else {
                        return change += own_alone - neither;
                    };
                    let other_new = sets.label(other, usize::from(offer.position));
                    let (other_alone, both) = (cost.of(side, old, other_new), cost.of(side, new, other_new));
                    // Each variable pays as near its part of what both moving costs as leaves the arcs no negative rest.
                    // That part is what the edge's message says, or else a half.
                    let (least, most) = (both - other_alone, own_alone - neither);
                    if least >= most {
                        return change += 0.5 * (least + most);
                    }
                    let wanted = match self.messages {
                        None => 0.5 * (both - neither),
                        Some(messages) if other > variable => {
                            messages.row(edge)[positions[1]] - messages.row(edge)[positions[0]]
                        }
                        Some(messages) => {
                            let row = messages.row(edge);
                            both - neither
                                - (row[usize::from(offer.position)]
                                    - row[usize::from(self.label(labels, other))])
                        }
                    };
                    let share = wanted.clamp(least, most);
                    change += share;
                    if other > variable {
                        let to = self.node(other) as usize;
                        if edges.len() == edges.capacity() {
                            // Doubling could pass the number of all edges, for which there is room.
                            let left = self.pairwise.edges().edge_numbers() - edges.len();
                            edges.reserve_exact(left.min(edges.len() + offers.len()));
                        }
                        edges.push(Edge { from: node, to, capacities: [share - least, most - share] });
                    }
                },
            );
            terminals.push([if change.abs() < noise { 0.0 } else { change }, 0.0]);
        }
        self.network = Network { terminals, edges };
        if let Some(tallies) = &mut self.tallies {
            tallies.add_to(&mut self.network, offers.iter().map(|offer| offer.change(labels)), self.per_cost);
        }
        if self.network.terminals.iter().any(|terminal| terminal[0] < 0.0) {
            let sides = match self.multilevel {
                Some(seed) => self.network.multilevel_cut(seed),
                None => self.network.minimum_cut(),
            };
            for (offer, _) in offers.iter().zip(sides.into_iter().flatten()).filter(|(_, keeps)| !keeps) {
                self.tallies.iter_mut().for_each(|tallies| tallies.make(offer.change(labels)));
                labels[offer.own as usize] = offer.position;
            }
        }
        for offer in offers {
            self.nodes[offer.own as usize] = OUTSIDE;
        }
    }
}
