//! The spanning tree of a basic plan. Nodes are the rows, then the columns.

use std::ops::{AddAssign, SubAssign};

const NONE: u32 = u32::MAX;

/// `units + epsilons * e` for an infinitesimal e.
///
/// Every row supplies one extra e and the last column takes them all (Orden's perturbation), so no flow in
/// a feasible tree is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Flow {
    pub(crate) units: i64,
    pub(crate) epsilons: i64,
}

impl AddAssign for Flow {
    fn add_assign(&mut self, other: Flow) {
        self.units += other.units;
        self.epsilons += other.epsilons;
    }
}

impl SubAssign for Flow {
    fn sub_assign(&mut self, other: Flow) {
        self.units -= other.units;
        self.epsilons -= other.epsilons;
    }
}

#[derive(Clone, Copy, Debug)]
struct Node {
    parent: u32,
    first_child: u32,
    next_sibling: u32,
    previous_sibling: u32,
    depth: u32,
    /// The cost of the cell that joins this node to its parent.
    cost: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Basis {
    rows: usize,
    nodes: Vec<Node>,
    /// The flow between each node and its parent.
    flows: Vec<Flow>,
    /// The tree's nodes, parents first, as of the last `price`.
    order: Vec<u32>,
    pub(crate) potentials: Vec<f64>,
    /// The largest potential since the last `price`, which bounds the rounding error.
    pub(crate) magnitude: f64,
}

impl Basis {
    pub(crate) fn clear(&mut self, rows: usize, columns: usize) {
        let alone = Node {
            parent: NONE,
            first_child: NONE,
            next_sibling: NONE,
            previous_sibling: NONE,
            depth: 0,
            cost: 0.0,
        };
        self.rows = rows;
        self.nodes.clear();
        self.nodes.resize(rows + columns, alone);
        self.flows.resize(rows + columns, Flow::default());
        self.potentials.resize(rows + columns, 0.0);
    }

    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.rows, self.nodes.len() - self.rows)
    }

    /// The cells of the tree as (row, column, flow).
    pub(crate) fn cells(&self) -> impl Iterator<Item = (usize, usize, Flow)> + '_ {
        self.nodes.iter().enumerate().filter(|(_, node)| node.parent != NONE).map(|(at, node)| {
            let (row, column) = self.cell(at, node.parent as usize);
            (row, column, self.flows[at])
        })
    }

    fn cell(&self, a: usize, b: usize) -> (usize, usize) {
        (a.min(b), a.max(b) - self.rows)
    }

    pub(crate) fn attach(&mut self, child: usize, parent: usize, flow: Flow) {
        let next = std::mem::replace(&mut self.nodes[parent].first_child, child as u32);
        if next != NONE {
            self.nodes[next as usize].previous_sibling = child as u32;
        }
        let node = &mut self.nodes[child];
        (node.parent, node.next_sibling, node.previous_sibling) = (parent as u32, next, NONE);
        self.flows[child] = flow;
    }

    fn detach(&mut self, child: usize) {
        let Node { parent, next_sibling, previous_sibling, .. } = self.nodes[child];
        if previous_sibling == NONE {
            self.nodes[parent as usize].first_child = next_sibling;
        } else {
            self.nodes[previous_sibling as usize].next_sibling = next_sibling;
        }
        if next_sibling != NONE {
            self.nodes[next_sibling as usize].previous_sibling = previous_sibling;
        }
    }

    /// Computes all potentials for new costs.
    pub(crate) fn price(&mut self, costs: &[f64]) {
        let columns = self.shape().1;
        let mut root = 0;
        for at in 0..self.nodes.len() {
            match self.nodes[at].parent {
                NONE => root = at,
                parent => {
                    let (row, column) = self.cell(at, parent as usize);
                    self.nodes[at].cost = costs[row * columns + column];
                }
            }
        }
        self.potentials[root] = 0.0;
        self.magnitude = 0.0;
        self.update_below(root);
    }

    /// Recomputes potentials from the parents' own, so that errors do not build up over pivots.
    fn update_below(&mut self, top: usize) {
        self.order.clear();
        self.order.push(top as u32);
        let mut visited = 0;
        while let Some(&at) = self.order.get(visited) {
            visited += 1;
            let Node { first_child, depth, .. } = self.nodes[at as usize];
            let potential = self.potentials[at as usize];
            if potential.abs() > self.magnitude {
                self.magnitude = potential.abs();
            }
            let mut child = first_child;
            while child != NONE {
                let node = &mut self.nodes[child as usize];
                node.depth = depth + 1;
                self.potentials[child as usize] = node.cost - potential;
                self.order.push(child);
                child = node.next_sibling;
            }
        }
    }

    /// Routes new masses along the tree as last priced; false if a flow would be negative.
    pub(crate) fn reroute(&mut self, masses: &[Flow]) -> bool {
        self.flows.copy_from_slice(masses);
        self.order[1..].iter().rev().all(|&at| {
            let flow = self.flows[at as usize];
            self.flows[self.nodes[at as usize].parent as usize] -= flow;
            flow > Flow::default()
        })
    }

    /// Brings a cell into the tree and drops the one that its cycle empties.
    pub(crate) fn pivot(&mut self, row: usize, column: usize, cost: f64) {
        // Going up from either end of the new cell, flow falls above the nodes of that end's own kind.
        let ends = [row, self.rows + column];
        let falls = |rows: usize, side: usize, at: usize| (at < rows) == (side == 0);
        let mut tips = ends;
        let (mut leaving, mut leaving_side, mut step) = (row, 0, Flow { units: i64::MAX, epsilons: 0 });
        while tips[0] != tips[1] {
            let side = usize::from(self.nodes[tips[1]].depth > self.nodes[tips[0]].depth);
            let at = tips[side];
            if falls(self.rows, side, at) && self.flows[at] < step {
                (leaving, leaving_side, step) = (at, side, self.flows[at]);
            }
            tips[side] = self.nodes[at].parent as usize;
        }
        for (side, mut at) in ends.into_iter().enumerate() {
            while at != tips[0] {
                if falls(self.rows, side, at) {
                    self.flows[at] -= step;
                } else {
                    self.flows[at] += step;
                }
                at = self.nodes[at].parent as usize;
            }
        }

        // Hang the subtree that was cut off from the new cell, reversing the path up to the cut.
        let (top, above) = (ends[leaving_side], ends[1 - leaving_side]);
        let (mut at, mut parent, mut flow, mut cell_cost) = (top, above, step, cost);
        loop {
            let (old, old_flow) = (self.nodes[at], self.flows[at]);
            self.detach(at);
            self.attach(at, parent, flow);
            self.nodes[at].cost = cell_cost;
            if at == leaving {
                break;
            }
            (at, parent, flow, cell_cost) = (old.parent as usize, at, old_flow, old.cost);
        }
        self.nodes[top].depth = self.nodes[above].depth + 1;
        self.potentials[top] = cost - self.potentials[above];
        self.update_below(top);
    }
}
