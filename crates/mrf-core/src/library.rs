//! The cost functions of a model, each stored once.

use crate::costs::{Costs, NAMED};
use rustc_hash::{FxHashMap, FxHasher};
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy, Debug)]
enum Stored {
    Table { shape: u32, arity: u32, start: usize, len: usize },
    Structured(Costs<'static>),
}

/// Cost functions by their numbers.
#[derive(Clone, Debug, Default)]
pub struct Library {
    functions: Vec<Stored>,
    shapes: Vec<usize>,
    values: Vec<f64>,
}

impl Library {
    /// One function.
    #[inline(always)]
    pub fn get(&self, id: u32) -> Costs<'_> {
        match self.functions[id as usize] {
            Stored::Table { shape, arity, start, len } => Costs::Table {
                shape: &self.shapes[shape as usize..][..arity as usize],
                values: &self.values[start..][..len],
            },
            Stored::Structured(costs) => costs,
        }
    }

    /// How many there are.
    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.functions.len()
    }

    /// Makes room for this many more tables of this length, if there is any.
    pub(crate) fn reserve(&mut self, tables: usize, len: usize) {
        let _ = self.functions.try_reserve(tables).and(self.values.try_reserve(tables.saturating_mul(len)));
    }

    /// Returns the number of `costs`, adding them unless `known` leads to an equal function.
    pub(crate) fn intern(&mut self, costs: Costs<'_>, known: &mut FxHashMap<u64, u32>) -> u32 {
        let (kind, mut hasher) = (costs.kind(), FxHasher::default());
        let number = kind.number();
        number.hash(&mut hasher);
        if let Costs::Table { shape, .. } = costs {
            shape.hash(&mut hasher);
        }
        for bits in kind.parameters().iter().map(|value| value.to_bits()) {
            hasher.write_u64(bits.rotate_left(20) ^ bits);
        }
        let next = self.functions.len() as u32;
        let id = *known.entry(hasher.finish()).or_insert(next);
        if id != next && self.get(id) == costs {
            return id;
        }
        self.functions.push(match costs {
            Costs::Table { shape, values } => {
                if !self.shapes.ends_with(shape) {
                    self.shapes.extend_from_slice(shape);
                }
                self.values.extend_from_slice(values);
                Stored::Table {
                    shape: (self.shapes.len() - shape.len()) as u32,
                    arity: shape.len() as u32,
                    start: self.values.len() - values.len(),
                    len: values.len(),
                }
            }
            _ => Stored::Structured((NAMED[number.unwrap_or_default()].make)(kind.parameters())),
        });
        next
    }
}

/// A function's largest finite magnitude on any variables, and whether it forbids anything.
pub(crate) fn extent(costs: Costs<'_>) -> (f64, bool) {
    let kind = costs.kind();
    let values = kind.values(1 << 31);
    let finite = values.iter().map(|value| if value.is_finite() { value.abs() } else { 0.0 });
    // Magnitudes order like their bits, and an integer maximum vectorises.
    (f64::from_bits(finite.map(f64::to_bits).fold(0, u64::max)), values.contains(&f64::INFINITY))
}
