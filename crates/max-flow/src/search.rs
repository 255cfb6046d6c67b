//! Incremental breadth-first search.
//!
//! One forest grows from the nodes with excess and one from those with a deficit, a level at a time. Where they
//! meet, flow is pushed along the path. A node whose arc to its parent is spent is an *orphan*: it takes another
//! parent, sinks to a deeper level, or leaves its tree. Labels stay shortest distances, so the time is O(n^2 m).
//!
//! Source: Goldberg, Hed, Kaplan, Tarjan and Werneck (2011), "Maximum flows by incremental breadth-first search". The
//! three passes are from Goldberg and others (2015), "Faster and more dynamic maximum flow by incremental breadth-first
//! search".

use crate::arcs::{Arcs, Link, Node, Residual};
use crate::capacity::{Capacity, least};
use std::collections::VecDeque;

/// The parent of a root.
const ROOT: u32 = u32::MAX >> 1;
/// Marks the parent of an orphan.
const SPENT: u32 = 1 << 31;

/// When a root is spent, this many orphans are adopted one by one, which is faster in a small tree.
const MOST_SINGLE_ADOPTIONS: usize = 128;

/// The nodes whose borders are marked at once.
const CHUNK: usize = 512;
/// Those whose marks are tested at once, since most have none.
const GROUP: usize = 16;

/// One of the two forests. `SOURCE` in the methods below says which.
#[derive(Clone, Debug, Default)]
struct Tree {
    /// The nodes of the level that is being scanned, last first.
    scanning: Vec<u32>,
    /// The nodes of the deepest level. Some may have left it since.
    deepest: Vec<u32>,
    depth: i32,
    /// The orphans so far. The tree with fewer grows next.
    orphans_seen: usize,
}

#[derive(Clone, Debug)]
struct Trees {
    source: Tree,
    sink: Tree,
}

impl Trees {
    #[inline(always)]
    fn of<const SOURCE: bool>(&mut self) -> &mut Tree {
        if SOURCE { &mut self.source } else { &mut self.sink }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Search {
    trees: Trees,
    orphans: VecDeque<u32>,
    /// Room for `rebuild`: nodes by their level, and those that have left their tree.
    levels: Vec<Vec<u32>>,
    detached: Vec<u32>,
    /// The work of this call, and the part of it that has been counted.
    work: usize,
    counted: usize,
}

/// An arc that carries flow, and the opposite one.
#[derive(Clone, Copy)]
struct ArcPair {
    along: usize,
    against: usize,
}

/// A label as a distance in one tree; not positive for nodes outside it.
#[inline(always)]
fn distance<const SOURCE: bool>(label: i32) -> i32 {
    if SOURCE { label } else { -label }
}

/// The arc of a link that carries flow if its head is the child in this tree, and the opposite one.
#[inline(always)]
fn downward<const SOURCE: bool>(link: Link) -> ArcPair {
    if SOURCE {
        ArcPair { along: link.arc, against: link.reverse }
    } else {
        ArcPair { along: link.reverse, against: link.arc }
    }
}

impl Tree {
    fn is_closed(&self) -> bool {
        self.scanning.is_empty() && self.deepest.is_empty()
    }
}

impl Search {
    /// Roots with only their own kind around them have nothing to find, and count as scanned.
    pub(crate) fn begin<C: Capacity, A: Arcs>(network: &mut Residual<C, A>) -> Self {
        let root = |&excess: &C| Node {
            label: i32::from(excess > C::default()) - i32::from(excess < C::default()),
            parent: ROOT,
        };
        network.nodes.clear();
        network.nodes.extend(network.excesses.iter().map(root));
        // The roots are level 1, and are scanned for their children.
        let mut source = Tree { depth: 2, ..Tree::default() };
        let mut sink = source.clone();
        let mut marks = [false; CHUNK];
        let end = network.nodes.len() - network.arcs.padding();
        for first in (network.arcs.padding()..end).step_by(CHUNK) {
            let marks = &mut marks[..CHUNK.min(end - first)];
            mrf_stop::count(marks.len());
            network.arcs.mark_borders(&network.nodes, first, marks);
            let groups = marks.chunks(GROUP).zip((first..).step_by(GROUP));
            let marked = groups
                .filter(|(marks, _)| *marks != [false; GROUP])
                .flat_map(|(marks, first)| (first..).zip(marks));
            for (node, _) in marked.filter(|&(node, &mark)| mark && network.nodes[node].label != 0) {
                let tree = if network.nodes[node].label > 0 { &mut source } else { &mut sink };
                tree.scanning.push(node as u32);
            }
        }
        source.scanning.reverse();
        sink.scanning.reverse();
        Self {
            trees: Trees { source, sink },
            orphans: VecDeque::new(),
            levels: Vec::new(),
            detached: Vec::new(),
            work: 0,
            counted: 0,
        }
    }

    /// If no residual arc leaves the source's tree, it is one side of the cut. Otherwise the free nodes join it.
    pub(crate) fn least_source_label(&self) -> i32 {
        i32::from(self.trees.source.is_closed())
    }

    /// True once a tree is closed, which makes it one side of a minimum cut.
    pub(crate) fn advance<C: Capacity, A: Arcs>(
        &mut self,
        network: &mut Residual<C, A>,
        work: usize,
    ) -> bool {
        (self.work, self.counted) = (0, 0);
        while !self.trees.sink.is_closed() && !self.trees.source.is_closed() {
            self.count();
            if self.work > work {
                return false;
            }
            let Trees { source, sink } = &mut self.trees;
            if let Some(node) = source.scanning.pop() {
                self.scan::<true, _, _>(network, node as usize);
            } else if let Some(node) = sink.scanning.pop() {
                self.scan::<false, _, _>(network, node as usize);
            } else {
                let burden = |tree: &Tree| (tree.orphans_seen, tree.deepest.len());
                let tree = if burden(source) <= burden(sink) { source } else { sink };
                std::mem::swap(&mut tree.scanning, &mut tree.deepest);
                tree.scanning.reverse();
                tree.depth += 1;
            }
        }
        true
    }

    #[inline(always)]
    fn count(&mut self) {
        mrf_stop::count(self.work - std::mem::replace(&mut self.counted, self.work));
    }

    /// Gives a node its free neighbours as children, and pushes flow across its arcs to the other tree.
    #[inline]
    fn scan<const SOURCE: bool, C: Capacity, A: Arcs>(&mut self, network: &mut Residual<C, A>, node: usize) {
        let depth = self.trees.of::<SOURCE>().depth;
        let degree = network.arcs.degree(node);
        let mut slot = 0;
        self.work += 1 + degree as usize;
        while slot < degree && distance::<SOURCE>(network.nodes[node].label) == depth - 1 {
            let link = network.arcs.link(node, slot);
            let other = &mut network.nodes[link.head];
            if distance::<SOURCE>(other.label) > 0
                || network.residuals[downward::<SOURCE>(link).along] == C::default()
            {
                slot += 1;
            } else if other.label == 0 {
                other.label = distance::<SOURCE>(depth);
                other.parent = link.reverse_slot;
                self.trees.of::<SOURCE>().deepest.push(link.head as u32);
                slot += 1;
            } else if SOURCE {
                self.augment(network, [node, link.head], downward::<SOURCE>(link));
            } else {
                self.augment(network, [link.head, node], downward::<SOURCE>(link));
            }
        }
    }

    /// Pushes all that fits along the path through a bridge from the source's tree to the sink's.
    fn augment<C: Capacity, A: Arcs>(
        &mut self,
        network: &mut Residual<C, A>,
        [tail, head]: [usize; 2],
        bridge: ArcPair,
    ) {
        let room = bottleneck::<true, _, _>(network, tail, network.residuals[bridge.along]);
        let amount = bottleneck::<false, _, _>(network, head, room);
        network.residuals[bridge.along] -= amount;
        network.residuals[bridge.against] += amount;
        network.value += amount.into();
        self.push_along::<true, _, _>(network, tail, amount);
        self.push_along::<false, _, _>(network, head, amount);
        self.count();
    }

    /// Pushes flow between a node and its root, and finds the orphans of that new parents.
    #[inline]
    fn push_along<const SOURCE: bool, C: Capacity, A: Arcs>(
        &mut self,
        network: &mut Residual<C, A>,
        mut node: usize,
        amount: C,
    ) {
        self.work += distance::<SOURCE>(network.nodes[node].label) as usize;
        while network.nodes[node].parent != ROOT {
            let link = network.arcs.link(node, network.nodes[node].parent);
            // The link leads to the parent, so the flow takes the arc against it.
            let ArcPair { along: opposite, against: arc } = downward::<SOURCE>(link);
            network.residuals[arc] -= amount;
            network.residuals[opposite] += amount;
            if network.residuals[arc] == C::default() {
                network.nodes[node].parent |= SPENT;
                self.orphans.push_front(node as u32);
            }
            node = link.head;
        }
        network.excesses[node] -= if SOURCE { amount } else { -amount };
        let is_root_spent = network.excesses[node] == C::default();
        if is_root_spent {
            network.nodes[node].parent = SPENT;
            self.orphans.push_front(node as u32);
        }
        for _ in 0..if is_root_spent { MOST_SINGLE_ADOPTIONS } else { usize::MAX } {
            let Some(orphan) = self.orphans.pop_front() else { return };
            self.adopt::<SOURCE, _, _>(network, orphan as usize);
        }
        self.rebuild::<SOURCE, _, _>(network);
    }

    /// Adopts all orphans in three passes that each see a node once. One by one, those of a large tree that has lost its
    /// root would take each other as parents, and sink a level at a time.
    #[inline(never)]
    fn rebuild<const SOURCE: bool, C: Capacity, A: Arcs>(&mut self, network: &mut Residual<C, A>) {
        let Residual { arcs, nodes, residuals, .. } = network;
        let Self { trees, orphans, levels, detached, work, .. } = self;
        let tree = trees.of::<SOURCE>();
        let depth = tree.depth as usize;
        levels.resize_with(levels.len().max(depth + 2), Vec::new);
        let level_of = |node: Node| distance::<SOURCE>(node.label).max(0) as usize;
        let mut first = depth;
        for orphan in orphans.drain(..) {
            first = first.min(level_of(nodes[orphan as usize]));
            levels[level_of(nodes[orphan as usize])].push(orphan);
        }
        // Those that cannot keep their level leave the tree, and orphan their children.
        for level in first..=depth {
            while let Some(orphan) = levels[level].pop() {
                let links =
                    (0..arcs.degree(orphan as usize)).map(|slot| (slot, arcs.link(orphan as usize, slot)));
                let is_parent = |(_, link): &(u32, Link)| {
                    (1..level).contains(&level_of(nodes[link.head]))
                        && residuals[downward::<SOURCE>(*link).against] > C::default()
                };
                if let Some((slot, _)) = links.clone().find(is_parent) {
                    nodes[orphan as usize].parent = slot;
                    continue;
                }
                nodes[orphan as usize].label = 0;
                detached.push(orphan);
                for (_, link) in links {
                    let child = &mut nodes[link.head];
                    if child.parent == link.reverse_slot && level_of(*child) > 0 {
                        child.parent |= SPENT;
                        levels[level + 1].push(link.head as u32);
                    }
                }
            }
        }
        tree.orphans_seen += detached.len();
        // They take the nearest parents that they can see.
        for orphan in detached.drain(..) {
            let degree = arcs.degree(orphan as usize);
            *work += 3 * degree as usize;
            let (mut nearest, mut best) = (depth, None);
            for slot in 0..degree {
                let link = arcs.link(orphan as usize, slot);
                let level = level_of(nodes[link.head]);
                if (1..nearest).contains(&level) && residuals[downward::<SOURCE>(link).against] > C::default()
                {
                    (nearest, best) = (level, Some(slot));
                }
            }
            if let Some(parent) = best {
                nodes[orphan as usize] = Node { label: distance::<SOURCE>(nearest as i32 + 1), parent };
                levels[nearest + 1].push(orphan);
            }
        }
        // A breadth-first search from them makes the labels shortest distances again.
        for level in first..=depth {
            while let Some(node) = levels[level].pop() {
                if level_of(nodes[node as usize]) != level {
                    continue;
                } else if level == depth {
                    tree.deepest.push(node);
                    continue;
                }
                for link in (0..arcs.degree(node as usize)).map(|slot| arcs.link(node as usize, slot)) {
                    let other = &mut nodes[link.head];
                    if (other.label == 0 || level_of(*other) > level + 1)
                        && residuals[downward::<SOURCE>(link).along] > C::default()
                    {
                        *other =
                            Node { label: distance::<SOURCE>(level as i32 + 1), parent: link.reverse_slot };
                        levels[level + 1].push(link.head as u32);
                    }
                }
            }
        }
    }

    /// Gives an orphan the nearest parent that it can have above the deepest level, or else frees it.
    #[inline]
    fn adopt<const SOURCE: bool, C: Capacity, A: Arcs>(
        &mut self,
        network: &mut Residual<C, A>,
        orphan: usize,
    ) {
        let Residual { arcs, nodes, residuals, .. } = network;
        let tree = self.trees.of::<SOURCE>();
        let own = distance::<SOURCE>(nodes[orphan].label);
        let degree = arcs.degree(orphan);
        tree.orphans_seen += 1;
        // Arcs before the last parent were no good then, so they come last.
        let mut slot = nodes[orphan].parent & !SPENT;
        let mut best = None;
        let mut nearest = tree.depth;
        for seen in 0..degree {
            let link = arcs.link(orphan, slot);
            let other = distance::<SOURCE>(nodes[link.head].label);
            if other > 0
                && other < nearest
                && link.head != orphan
                && residuals[downward::<SOURCE>(link).against] > C::default()
            {
                if other < own {
                    nodes[orphan].parent = slot;
                    self.work += 1 + seen as usize;
                    return;
                }
                best = Some(slot);
                nearest = other;
            }
            slot = if slot + 1 == degree { 0 } else { slot + 1 };
        }
        self.work += degree as usize;
        for link in (0..degree).map(|slot| arcs.link(orphan, slot)) {
            let child = &mut nodes[link.head];
            if child.parent == link.reverse_slot && distance::<SOURCE>(child.label) > 0 {
                child.parent |= SPENT;
                self.orphans.push_back(link.head as u32);
            }
        }
        let Some(slot) = best else {
            nodes[orphan].label = 0;
            return;
        };
        nodes[orphan].label = distance::<SOURCE>(nearest + 1);
        nodes[orphan].parent = slot;
        if nearest + 1 == tree.depth {
            tree.deepest.push(orphan as u32);
        }
    }
}

/// The most flow, up to `room`, that fits between a node and its terminal.
#[inline]
fn bottleneck<const SOURCE: bool, C: Capacity, A: Arcs>(
    network: &Residual<C, A>,
    mut node: usize,
    mut room: C,
) -> C {
    while network.nodes[node].parent != ROOT {
        let link = network.arcs.link(node, network.nodes[node].parent);
        room = least(room, network.residuals[downward::<SOURCE>(link).against]);
        node = link.head;
    }
    let excess = network.excesses[node];
    least(room, if SOURCE { excess } else { -excess })
}
