//! Any model with two labels whose edges all attract, by one maximum flow and without a factor graph.
//!
//! An edge with the costs `[a, b; c, d]` is `a + alpha x + beta y + w [x != y]`, with `w = (b + c - a - d) / 2`. It attracts
//! if w is not negative. A flow f along it gives its first variable the message `(0, f - alpha)`. The source's side of
//! the cut takes label 0.
//!
//! Source: Kolmogorov and Zabih (2004), "What energy functions can be minimized via graph cuts?".

use crate::layout::FlowOffers;
use crate::network::Network;
use mrf_bounds::{Certificate, EdgeMessages, Edges, Neighbour, Pairwise};
use mrf_core::plumbing::Step;
use std::sync::Arc;

/// What the terminals and the labels take, and the messages and a starting flow.
const BYTES_PER_VARIABLE: usize = 40;
const BYTES_PER_EDGE: usize = 16;

/// `[w, alpha, beta]` of a function.
fn normal_form(edges: &Edges, function: usize) -> [f64; 3] {
    let kind = edges.costs(function).kind();
    let [a, b, c, d] = [[0, 0], [0, 1], [1, 0], [1, 1]].map(|[x, y]| kind.at_pair(x, y));
    let coupling = 0.5 * ((b - a) + (c - d));
    [coupling, (c - a) - coupling, (b - a) - coupling]
}

/// Visits each edge with its first variable and its weighted [`normal_form`].
#[inline(always)]
fn for_each_form(edges: &Edges, mut visit: impl FnMut(usize, Neighbour, [f64; 3])) {
    let mut known = (None, [0.0; 3]);
    edges.for_each_edge(
        #[inline(always)]
        |variable, edge| {
            let function = edges.function(edge.edge);
            if known.0 != Some(function) {
                known = (Some(function), normal_form(edges, function));
            }
            visit(variable, edge, known.1.map(|part| edge.weight * part));
        },
    );
}

/// Per edge number: the second value of its message.
#[derive(Debug)]
struct Messages(Vec<f64>);

impl EdgeMessages for Messages {
    fn read(&self, edge: usize, row: &mut [f64]) {
        row.copy_from_slice(&[0.0, self.0[edge]]);
    }
}

/// The engine for attracting models with two labels.
#[derive(Debug)]
pub struct MinCut<'m> {
    pairwise: &'m Pairwise<'m>,
    network: Network,
    /// Those of the flow when it was last offered.
    messages: Messages,
    offers: FlowOffers,
}

impl<'m> MinCut<'m> {
    /// Whether every variable has two labels, and every edge attracts and forbids nothing.
    pub fn takes(pairwise: &Pairwise<'_>) -> bool {
        if pairwise.has_flows() {
            return true;
        }
        let mut attracts = pairwise.sets().are_complete()
            && pairwise.edges().labels() == 2
            && !pairwise.model().forbids_tuples();
        if attracts {
            for_each_form(pairwise.edges(), |_, _, [coupling, ..]| attracts &= coupling >= 0.0);
        }
        attracts
    }

    /// The bytes that it needs.
    pub fn bytes(edges: &Edges) -> usize {
        BYTES_PER_VARIABLE * edges.variables() + BYTES_PER_EDGE * edges.edge_numbers() + Network::bytes(edges)
    }

    /// For a model that it [takes](Self::takes). It starts from the flow of `start` unless none is better. `None` if the
    /// model is too large.
    pub fn new(pairwise: &'m Pairwise<'m>, start: Option<&dyn EdgeMessages>) -> Option<Self> {
        let edges = pairwise.edges();
        // Per variable: what label 1 costs beyond label 0, and the sum of its edges' w.
        let excess = |variable| [pairwise.unary(variable)[1] - pairwise.unary(variable)[0], 0.0];
        let mut terminals: Vec<[f64; 2]> = (0..edges.variables()).map(excess).collect();
        let mut couplings = vec![0.0; edges.edge_numbers()];
        for_each_form(edges, |variable, edge, [coupling, alpha, beta]| {
            couplings[edge.edge] = coupling;
            for (end, shift) in [(variable, alpha), (edge.other, beta)] {
                terminals[end] = [terminals[end][0] + shift, terminals[end][1] + coupling];
            }
        });
        for terminal in &mut terminals {
            // More than its edges can carry away acts like any higher capacity, and would swallow the flows' digits.
            let limit = 2.0 * terminal[1] + f64::MIN_POSITIVE;
            *terminal = [terminal[0].clamp(-limit, limit), 0.0];
        }
        let flows = start.and_then(|start| starting_flows(edges, start, &mut terminals)).unwrap_or_default();
        let capacities = |edge: usize| {
            let flow = flows.get(edge).unwrap_or(&0.0);
            [couplings[edge] - flow, couplings[edge] + flow]
        };
        let network = Network::new(edges, capacities, &terminals)?;
        let mut messages = if flows.is_empty() { vec![0.0; edges.edge_numbers()] } else { flows };
        if !pairwise.has_flows() {
            for_each_form(edges, |_, edge, [_, alpha, _]| messages[edge.edge] -= alpha);
        }
        Some(Self { pairwise, network, messages: Messages(messages), offers: FlowOffers::new(edges) })
    }

    /// It stalls at a maximum flow.
    pub fn step(&mut self) -> Step {
        if self.network.advance() { Step::Stalled } else { self.offers.after_step() }
    }

    fn read_flow(&mut self) {
        for_each_form(
            self.pairwise.edges(),
            #[inline(always)]
            |variable, edge, [_, alpha, _]| {
                let [forward, backward] = self.network.residuals(variable, edge.edge);
                self.messages.0[edge.edge] = 0.5 * (backward - forward) - alpha;
            },
        );
    }

    /// Offers the flow and its cut.
    pub fn offer(&mut self, certificate: &mut Certificate<'_>) {
        self.read_flow();
        certificate.offer_edge_messages(self.pairwise, &self.messages);
        let sides = self.network.sides().into_iter();
        certificate.offer_labels(sides.map(|with_source| usize::from(!with_source)).collect::<Vec<_>>());
    }

    /// The flow when it was last offered.
    pub fn messages(&self) -> &dyn EdgeMessages {
        &self.messages
    }

    /// The same, when the run has ended.
    pub fn into_messages(self) -> Arc<dyn EdgeMessages> {
        Arc::new(self.messages)
    }
}

/// The flows of some messages, which it also takes off the terminals. `None` if their bound is worse than that of no flow;
/// it is a constant less half of the terminals' magnitudes.
fn starting_flows(
    edges: &Edges,
    start: &dyn EdgeMessages,
    terminals: &mut Vec<[f64; 2]>,
) -> Option<Vec<f64>> {
    let (mut flows, mut left) = (vec![0.0; edges.edge_numbers()], terminals.clone());
    for_each_form(edges, |variable, edge, [coupling, alpha, _]| {
        let flow = (start.flow(edge.edge) + alpha).min(coupling).max(-coupling);
        flows[edge.edge] = flow;
        left[variable][0] -= flow;
        left[edge.other][0] += flow;
    });
    let magnitude = |terminals: &[[f64; 2]]| terminals.iter().map(|terminal| terminal[0].abs()).sum::<f64>();
    (magnitude(&left) <= magnitude(terminals)).then_some(())?;
    *terminals = left;
    Some(flows)
}
