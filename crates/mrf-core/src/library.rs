//! The cost functions of a model, each stored once.

use crate::Costs;
use rustc_hash::{FxHashMap, FxHasher};
use std::hash::Hasher;

#[derive(Clone, Copy, Debug)]
enum Stored {
    Table { shape: u32, arity: u32, start: usize, len: usize },
    Structured(Costs<'static>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Library {
    functions: Vec<Stored>,
    shapes: Vec<usize>,
    values: Vec<f64>,
}

impl Library {
    #[inline(always)]
    pub(crate) fn get(&self, id: u32) -> Costs<'_> {
        match self.functions[id as usize] {
            Stored::Table { shape, arity, start, len } => Costs::Table {
                shape: &self.shapes[shape as usize..][..arity as usize],
                values: &self.values[start..][..len],
            },
            Stored::Structured(costs) => costs,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.functions.len()
    }

    /// Returns the number of `costs`, adding them unless `known` leads to an equal function.
    pub(crate) fn intern(&mut self, costs: Costs<'_>, known: &mut FxHashMap<u64, u32>) -> u32 {
        let mut hasher = FxHasher::default();
        costs_as_words(costs, |word| hasher.write_u64(word.rotate_left(20) ^ word));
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
            Costs::Potts { equal, unequal } => Stored::Structured(Costs::Potts { equal, unequal }),
            Costs::Linear { truncation } => Stored::Structured(Costs::Linear { truncation }),
            Costs::Quadratic { truncation } => Stored::Structured(Costs::Quadratic { truncation }),
        });
        next
    }
}

fn costs_as_words(costs: Costs<'_>, mut write: impl FnMut(u64)) {
    match costs {
        Costs::Table { shape, values } => {
            shape
                .iter()
                .map(|&size| size as u64)
                .chain(values.iter().map(|value| value.to_bits()))
                .for_each(write);
        }
        Costs::Potts { equal, unequal } => [equal, unequal].map(f64::to_bits).into_iter().for_each(write),
        Costs::Linear { truncation } => write(truncation.to_bits()),
        Costs::Quadratic { truncation } => write(!truncation.to_bits()),
    }
}
