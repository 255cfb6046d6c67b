//! A region as a model of its own, whose unary costs take in the messages across its border.

use super::Region;
use max_flow::{Edge, Graph};
use mrf_bounds::{EdgeMessages, Edit, Pairwise};
use mrf_core::Model;
use mrf_core::plumbing::among;

/// A region's model, and the points that it starts from.
#[derive(Debug)]
pub struct Part<'r> {
    region: &'r Region,
    model: Model,
    labels: Vec<usize>,
}

/// Messages under other edge numbers.
#[derive(Debug)]
struct Renumbered<'a>(&'a dyn EdgeMessages, Vec<usize>);

impl EdgeMessages for Renumbered<'_> {
    fn read(&self, edge: usize, row: &mut [f64]) {
        self.0.read(self.1[edge], row);
    }
}

/// In the order of their scopes.
fn edge_numbers(pairwise: &Pairwise<'_>) -> Vec<usize> {
    let mut numbers = Vec::with_capacity(pairwise.model().factor_count());
    (0..pairwise.edges().variables())
        .for_each(|own| pairwise.edges().for_each_later(own, |edge| numbers.push(edge.edge)));
    numbers
}

impl<'r> Part<'r> {
    /// Copies a region.
    pub fn new(edit: &Edit<'_>, region: &'r Region) -> Self {
        let (pairwise, variables) = (edit.pairwise(), region.variables());
        let mut unaries = Vec::with_capacity(variables.len() * pairwise.edges().labels());
        edit.for_each_term(
            variables,
            |edge| region.number(edge.other).is_none(),
            |_, term| unaries.extend_from_slice(term),
        );
        let labels = variables.iter().map(|&variable| edit.labels()[variable as usize]).collect();
        Self { region, model: among(pairwise.model(), variables, unaries), labels }
    }

    /// Its model.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// Its part of the labelling.
    pub fn labels(&self) -> &[usize] {
        &self.labels
    }

    /// Its part of the messages, for its `own` view.
    pub fn messages<'e>(&self, edit: &'e Edit<'_>, own: &Pairwise<'_>) -> impl EdgeMessages + use<'e> {
        let (mut numbers, mut own_numbers) =
            (vec![0; own.edges().edge_numbers()], edge_numbers(own).into_iter());
        for &variable in self.region.variables() {
            edit.pairwise().edges().for_each_later(variable as usize, |edge| {
                if let Some(number) = self.region.number(edge.other).and_then(|_| own_numbers.next()) {
                    numbers[number] = edge.edge;
                }
            });
        }
        Renumbered(edit.messages(), numbers)
    }

    /// Gives the edit these messages of its `own` view, and what helps of this labelling. Returns the variables on the border that
    /// the labelling has changed.
    pub fn give_back(
        &self,
        edit: &mut Edit<'_>,
        own: &Pairwise<'_>,
        messages: &dyn EdgeMessages,
        labels: &[usize],
    ) -> Vec<u32> {
        let (mut numbers, mut ends) = (Vec::new(), Vec::new());
        for (first, &variable) in self.region.variables().iter().enumerate() {
            own.edges().for_each_later(first, |edge| {
                numbers.push(edge.edge);
                ends.push([variable, self.region.variables()[edge.other]]);
            });
        }
        edit.rewrite(&ends, |place, row| messages.read(numbers[place], row));
        let proposals =
            self.region.variables().iter().zip(labels).zip(&self.labels).filter(|((_, new), old)| new != old);
        let offers: Vec<(u32, usize)> = proposals.map(|((&variable, &label), _)| (variable, label)).collect();
        fuse(edit, &offers);
        let is_on_border = |&variable: &u32| {
            let mut is_on_border = false;
            edit.pairwise().edges().for_each_at(variable as usize, |edge| {
                is_on_border |= self.region.number(edge.other).is_none()
            });
            is_on_border
        };
        offers.iter().map(|offer| offer.0).filter(is_on_border).collect()
    }
}

/// A fusion move on the given costs, for increasing variables. An edge that is not submodular is charged more where only its
/// second variable moves.
fn fuse(edit: &mut Edit<'_>, offers: &[(u32, usize)]) {
    let (pairwise, labels) = (edit.pairwise(), edit.labels());
    let (mut terminals, mut edges) = (vec![[0.0; 2]; offers.len()], Vec::new());
    for (node, (variable, new)) in offers.iter().map(|&(variable, new)| (variable as usize, new)).enumerate()
    {
        let (old, costs) = (labels[variable], pairwise.unary(variable));
        terminals[node][0] += costs[new] - costs[old];
        pairwise.edges().for_each_at(variable, |edge| {
            let (factor, kept) = (pairwise.edges().factor(edge), labels[edge.other]);
            let cost = |own, other| {
                let [first, second] = edge.tuple(variable, own, other);
                factor.pair_cost(first, second)
            };
            let alone = cost(new, kept) - cost(old, kept);
            match offers.binary_search_by_key(&(edge.other as u32), |offer| offer.0) {
                Err(_) => terminals[node][0] += alone,
                Ok(other) if other > node => {
                    let taken = offers[other].1;
                    let after = cost(new, taken) - cost(new, kept);
                    terminals[node][0] += alone;
                    terminals[other][0] += after;
                    edges.push(Edge {
                        from: node,
                        to: other,
                        capacities: [(cost(old, taken) - cost(old, kept) - after).max(0.0), 0.0],
                    });
                }
                Ok(_) => {}
            }
        });
    }
    let Ok(mut graph) = Graph::new(offers.len(), &edges) else { return };
    if graph.add_terminals(0, &terminals).is_ok() {
        graph.solve();
        for (&(variable, label), _) in offers.iter().zip(graph.sides()).filter(|(_, keeps)| !keeps) {
            edit.relabel(variable as usize, label);
        }
    }
}
