//! The rows and the arcs of a patch, field by field, so that their steps are vector code.

#[derive(Clone, Copy)]
pub(super) struct Row {
    /// The indices of the masses that enter and leave here.
    pub(super) plus: u32,
    pub(super) minus: u32,
    pub(super) anchor: f32,
    pub(super) highest_dual: f32,
    pub(super) step: f32,
}

#[derive(Clone, Copy)]
pub(super) struct Arc {
    pub(super) tail: u32,
    pub(super) head: u32,
    pub(super) cost: f32,
    pub(super) anchor: f32,
}

/// A list of items that have two indices and `N` values.
pub(super) struct List<const N: usize> {
    pub(super) ends: Vec<[u32; 2]>,
    pub(super) values: [Vec<f32>; N],
}

/// With anchors, highest duals and steps.
pub(super) type Rows = List<3>;
/// With anchors and costs.
pub(super) type Arcs = List<2>;

impl<const N: usize> Default for List<N> {
    fn default() -> Self {
        Self { ends: Vec::new(), values: [const { Vec::new() }; N] }
    }
}

/// Makes room for so many more. Lists that doubled would need much more of a tight budget.
pub(super) fn grow<T>(list: &mut Vec<T>, more: usize) {
    if list.capacity() - list.len() < more {
        list.reserve_exact(more.max(list.len() / 2));
    }
}

impl<const N: usize> List<N> {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.len() * (size_of::<[u32; 2]>() + size_of::<[f32; N]>())
    }

    pub(super) fn anchors(&self) -> &[f32] {
        &self.values[0]
    }

    pub(super) fn grow(&mut self, more: usize) {
        grow(&mut self.ends, more);
        self.values.iter_mut().for_each(|values| grow(values, more));
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.ends.shrink_to_fit();
        self.values.iter_mut().for_each(Vec::shrink_to_fit);
    }

    fn add(&mut self, ends: [u32; 2], values: [f32; N]) {
        self.ends.push(ends);
        self.values.iter_mut().zip(values).for_each(|(own, value)| own.push(value));
    }
}

impl Rows {
    pub(super) fn push(&mut self, row: Row) {
        self.add([row.plus, row.minus], [row.anchor, row.highest_dual, row.step]);
    }
}

impl Arcs {
    pub(super) fn push(&mut self, arc: Arc) {
        self.add([arc.tail, arc.head], [arc.anchor, arc.cost]);
    }
}
