//! Union-find, with path halving.

/// A partition of the numbers below some count.
#[derive(Clone, Debug)]
pub struct DisjointSets {
    parents: Vec<u32>,
}

impl DisjointSets {
    /// Each number alone.
    pub fn new(count: usize) -> Self {
        Self { parents: (0..count as u32).collect() }
    }

    /// The number that stands for the set of this one.
    #[inline]
    pub fn root(&mut self, mut member: u32) -> u32 {
        while self.parents[member as usize] != member {
            let grandparent = self.parents[self.parents[member as usize] as usize];
            self.parents[member as usize] = grandparent;
            member = grandparent;
        }
        member
    }

    /// Adds the set of `member` to that of `keeper`, whose root stays.
    #[inline]
    pub fn join(&mut self, keeper: u32, member: u32) {
        let (root, other) = (self.root(keeper), self.root(member));
        self.parents[other as usize] = root;
    }

    /// Joins two sets under the lesser of their roots, which keeps paths short if numbers come in order.
    #[inline]
    pub fn join_either(&mut self, first: u32, second: u32) {
        let (first, second) = (self.root(first), self.root(second));
        self.parents[first.max(second) as usize] = first.min(second);
    }

    /// The set of each number, if the sets are counted in the order of their roots, and how many there are.
    pub fn numbered(mut self) -> (Vec<u32>, usize) {
        let (mut sets, mut count) = (vec![0; self.parents.len()], 0);
        for (member, &parent) in self.parents.iter().enumerate() {
            sets[member] = count;
            count += u32::from(parent as usize == member);
        }
        for member in 0..sets.len() {
            sets[member] = sets[self.root(member as u32) as usize];
        }
        (sets, count as usize)
    }
}
