//! Flows and cuts against brute force, petgraph, and their own certificate.

use fastrand::Rng;
use max_flow::{Arcs, Edge, Error, Graph, Grid, Network};

#[derive(Debug)]
struct Problem {
    /// Per node: the capacity from the source, and that to the sink.
    terminals: Vec<[i32; 2]>,
    edges: Vec<Edge<i32>>,
}

fn capacities(rng: &mut Rng, most: i32) -> [i32; 2] {
    [(); 2].map(|()| if rng.u8(..4) == 0 { 0 } else { rng.i32(0..=most) })
}

fn terminals(rng: &mut Rng, nodes: usize) -> Vec<[i32; 2]> {
    let (most, sparse) = (rng.i32(1..40), rng.bool());
    (0..nodes).map(|_| if sparse && rng.u8(..8) > 0 { [0, 0] } else { capacities(rng, most) }).collect()
}

impl Problem {
    fn random(rng: &mut Rng, nodes: usize) -> Self {
        let edge = |rng: &mut Rng| Edge {
            from: rng.usize(..nodes),
            to: rng.usize(..nodes),
            capacities: capacities(rng, 9),
        };
        Self {
            edges: (0..rng.usize(..4 * nodes)).map(|_| edge(rng)).collect(),
            terminals: terminals(rng, nodes),
        }
    }

    fn cut(&self, with_source: impl Fn(usize) -> bool) -> i64 {
        let terminals =
            self.terminals.iter().enumerate().map(|(node, pair)| pair[usize::from(with_source(node))]);
        let edges = self.edges.iter().filter(|edge| with_source(edge.from) != with_source(edge.to));
        terminals
            .chain(edges.map(|edge| edge.capacities[usize::from(with_source(edge.to))]))
            .map(i64::from)
            .sum()
    }

    fn by_petgraph(&self) -> i64 {
        let (source, sink) = (self.terminals.len(), self.terminals.len() + 1);
        let mut arcs = vec![(source, sink, 0)];
        for (node, pair) in self.terminals.iter().enumerate() {
            arcs.extend([(source, node, pair[0] as u32), (node, sink, pair[1] as u32)]);
        }
        for &Edge { from, to, capacities } in self.edges.iter().filter(|edge| edge.from != edge.to) {
            arcs.extend([(from, to, capacities[0] as u32), (to, from, capacities[1] as u32)]);
        }
        let graph = petgraph::Graph::<(), u32, petgraph::Directed, usize>::from_edges(arcs);
        petgraph::algo::dinics(&graph, source.into(), sink.into()).0.into()
    }

    /// Solves in small steps, changes some terminals and solves again. `residuals` are those of an edge.
    fn check<A: Arcs>(
        &mut self,
        rng: &mut Rng,
        mut network: Network<i32, A>,
        residuals: impl Fn(&Network<i32, A>, usize) -> [i32; 2],
    ) {
        self.terminals
            .iter()
            .enumerate()
            .for_each(|(node, pair)| network.add_terminal(node, pair[0], pair[1]).unwrap());
        for round in 0..3 {
            while !network.advance(rng.usize(..200)) {
                assert!(network.value() <= self.cut(|node| network.is_on_source_side(node)));
            }
            let value = network.solve();
            assert_eq!(
                (self.by_petgraph(), self.cut(|node| network.is_on_source_side(node))),
                (value, value),
                "{self:?}"
            );
            assert!(network.sides().enumerate().all(|(node, side)| side == network.is_on_source_side(node)));
            // The flow alone proves the value: no cut saves more than the excesses that it leaves.
            let mut excesses: Vec<i32> = self.terminals.iter().map(|[source, sink]| source - sink).collect();
            for (index, edge) in self.edges.iter().enumerate() {
                let [forward, backward] = residuals(&network, index);
                assert!(
                    forward >= 0
                        && backward >= 0
                        && forward + backward == edge.capacities[0] + edge.capacities[1]
                );
                excesses[edge.from] -= edge.capacities[0] - forward;
                excesses[edge.to] += edge.capacities[0] - forward;
            }
            let used =
                self.terminals.iter().zip(excesses).map(|(pair, excess)| i64::from(pair[0] - excess.max(0)));
            assert_eq!(used.sum::<i64>(), value, "round {round}");
            for _ in 0..3 {
                let (node, new) = (rng.usize(..self.terminals.len()), capacities(rng, 50));
                let old = std::mem::replace(&mut self.terminals[node], new);
                network.add_terminal(node, new[0] - old[0], new[1] - old[1]).unwrap();
            }
        }
    }
}

#[test]
fn graphs_equal_petgraph() {
    let rng = &mut Rng::with_seed(0);
    for nodes in (1..80).cycle().take(800) {
        let mut problem = Problem::random(rng, nodes);
        problem.check(rng, Graph::new(nodes, &problem.edges).unwrap(), Graph::residuals);
    }
}

#[test]
fn floating_capacities_equal_brute_force() {
    let rng = &mut Rng::with_seed(1);
    for nodes in (1..10).cycle().take(500) {
        let (problem, scale) = (Problem::random(rng, nodes), |capacity| 0.1 * f64::from(capacity));
        let scaled =
            |edge: &Edge<i32>| Edge { from: edge.from, to: edge.to, capacities: edge.capacities.map(scale) };
        let mut graph = Graph::new(nodes, &problem.edges.iter().map(scaled).collect::<Vec<_>>()).unwrap();
        for (node, pair) in problem.terminals.iter().enumerate() {
            graph.add_terminal(node, scale(pair[0]), scale(pair[1])).unwrap();
        }
        let least = (0..1u32 << nodes).map(|set| problem.cut(|node| set >> node & 1 == 1)).min().unwrap();
        assert!((graph.solve() - 0.1 * least as f64).abs() < 1e-12);
        assert_eq!(problem.cut(|node| graph.is_on_source_side(node)), least);
    }
}

#[test]
fn grids_equal_petgraph() {
    let rng = &mut Rng::with_seed(2);
    for dimensions in (1..=3).cycle().take(300) {
        let shape: Vec<usize> = (0..dimensions).map(|_| rng.usize(1..=24 / dimensions)).collect();
        let (mut edges, mut places) = (Vec::new(), Vec::new());
        let grid = Grid::along_axes(&shape, |node, axis| {
            let to = node + shape[axis + 1..].iter().product::<usize>();
            edges.push(Edge { from: node, to, capacities: capacities(rng, 20) });
            places.push((node, axis));
            edges[edges.len() - 1].capacities
        });
        let nodes: usize = shape.iter().product();
        assert_eq!(edges.len(), shape.iter().map(|size| nodes / size * (size - 1)).sum::<usize>());
        let mut problem = Problem { terminals: terminals(rng, nodes), edges };
        problem.check(rng, grid.unwrap(), |grid, edge| grid.residuals(places[edge].1)[places[edge].0]);
    }
}

/// Each of the few terminals is spent at once, and leaves a large tree without a root.
#[test]
fn wide_grids_with_few_terminals_equal_petgraph() {
    const SIDE: usize = 40;
    let rng = &mut Rng::with_seed(3);
    for _ in 0..30 {
        let (mut edges, mut places) = (Vec::new(), Vec::new());
        let grid = Grid::along_axes(&[SIDE; 2], |node, axis| {
            edges.push(Edge { from: node, to: node + [SIDE, 1][axis], capacities: capacities(rng, 3) });
            places.push((node, axis));
            edges[edges.len() - 1].capacities
        });
        let terminal = |node| {
            if rng.u8(..100) > 0 {
                [0, 0]
            } else if node < SIDE * SIDE / 2 {
                [1, 0]
            } else {
                [0, 1]
            }
        };
        let mut problem = Problem { terminals: (0..SIDE * SIDE).map(terminal).collect(), edges };
        problem.check(rng, grid.unwrap(), |grid, edge| grid.residuals(places[edge].1)[places[edge].0]);
    }
}

#[test]
fn bad_input_is_an_error() {
    let edge = |to, capacities| Graph::new(2, &[Edge { from: 0, to, capacities }]).map(|_| ());
    assert_eq!(edge(2, [1.0, 1.0]), Err(Error::NoSuchNode(2)));
    for bad in [-1.0, f64::NAN, f64::INFINITY] {
        assert_eq!(edge(1, [1.0, bad]), Err(Error::BadCapacity(0)));
    }
    assert_eq!(Grid::along_axes(&[2], |_, _| [i32::MAX, 1]).err(), Some(Error::BadCapacity(0)));
    assert_eq!(Grid::with_offsets(2, &[0], |_, _, edges| edges.fill([1, 1])).err(), Some(Error::ZeroOffset));
    assert_eq!(Grid::along_axes(&[1 << 20, 1 << 20], |_, _| [1, 1]).err(), Some(Error::TooLarge));
    let mut empty = Graph::<i32>::new(1, &[]).unwrap();
    assert_eq!(empty.add_terminal(0, i32::MAX, -1), Err(Error::BadTerminal(0)));
    assert_eq!((empty.add_terminal(1, 0, 0), empty.solve()), (Err(Error::NoSuchNode(1)), 0));
    assert_eq!(Grid::along_axes(&[0, 3], |_, _| [1i32, 1]).unwrap().solve(), 0);
}
