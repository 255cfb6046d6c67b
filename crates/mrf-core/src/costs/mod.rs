//! Cost functions. Each kind has a file here for its facts, and one in `mrf-bounds` for its kernels.

mod distance;
mod function;
mod potts;
mod table;

pub use distance::Distance;
pub use function::{CostFunction, is_whole};
pub use potts::Potts;
pub use table::Table;

use std::ops::Deref;

/// A cost function of the labels of a factor's variables. A factor multiplies it by a weight.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Costs<'a> {
    /// A dense table.
    Table {
        /// The label count of each variable of the scope.
        shape: &'a [usize],
        /// The costs; the last variable varies fastest.
        values: &'a [f64],
    },
    /// One cost if all labels agree and another if not, over any number of variables.
    Potts {
        /// The cost when all labels agree.
        equal: f64,
        /// The cost otherwise.
        unequal: f64,
    },
    /// `min(|a - b|, truncation)`.
    Linear {
        /// Infinity for none.
        truncation: f64,
    },
    /// `min((a - b)^2, truncation)`.
    Quadratic {
        /// Infinity for none.
        truncation: f64,
    },
}

/// [`Costs`] as the other crates see it. A `match` on it is exhaustive, and it dereferences to the function's facts.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Kind<'a> {
    Table(Table<'a>),
    Potts(Potts),
    Distance(Distance),
}

/// Evaluates an expression on the type of a [`Kind`], so that its methods can be inlined.
#[doc(hidden)]
#[macro_export]
macro_rules! for_kind {
    ($kind:expr, $function:ident => $body:expr) => {
        match $kind {
            $crate::plumbing::Kind::Table($function) => $body,
            $crate::plumbing::Kind::Potts($function) => $body,
            $crate::plumbing::Kind::Distance($function) => $body,
        }
    };
}

/// A kind that a name and a few numbers define, in files, on the command line and in Python.
#[derive(Clone, Copy, Debug)]
pub struct Named {
    /// See [`CostFunction::name`].
    pub name: &'static str,
    /// Its parameters where none are given.
    pub defaults: &'static [f64],
    /// The function of as many parameters.
    pub make: fn(&[f64]) -> Costs<'static>,
}

/// All kinds but tables. Files number them by their place here, so a new one comes last.
pub const NAMED: &[Named] = &[
    Named { name: "potts", defaults: &[0.0, 1.0], make: |p| Costs::Potts { equal: p[0], unequal: p[1] } },
    Named { name: "linear", defaults: &[f64::INFINITY], make: |p| Costs::Linear { truncation: p[0] } },
    Named { name: "quadratic", defaults: &[f64::INFINITY], make: |p| Costs::Quadratic { truncation: p[0] } },
];

impl<'a> Costs<'a> {
    /// 0 for equal labels and 1 otherwise.
    pub const POTTS: Costs<'static> = Costs::Potts { equal: 0.0, unequal: 1.0 };

    #[doc(hidden)]
    #[inline(always)]
    pub fn kind(self) -> Kind<'a> {
        match self {
            Costs::Table { shape, values } => Kind::Table(Table { shape, values }),
            Costs::Potts { equal, unequal } => Kind::Potts(Potts([equal, unequal])),
            Costs::Linear { truncation } => Kind::Distance(Distance { is_squared: false, truncation }),
            Costs::Quadratic { truncation } => Kind::Distance(Distance { is_squared: true, truncation }),
        }
    }
}

impl<'a> Kind<'a> {
    /// Its place in [`NAMED`]; `None` for a table.
    pub fn number(self) -> Option<usize> {
        let number = || NAMED.iter().position(|named| named.name == self.name());
        self.table().is_none().then(|| number().expect("every kind but tables is in NAMED"))
    }

    /// The same kind, with as many other parameters.
    pub fn with_parameters(self, values: &'a [f64]) -> Costs<'a> {
        match self {
            Kind::Table(Table { shape, .. }) => Costs::Table { shape, values },
            _ => (NAMED[self.number().unwrap_or_default()].make)(values),
        }
    }

    /// [`CostFunction::at_pair`], inlined.
    #[inline(always)]
    pub fn at_pair(self, a: usize, b: usize) -> f64 {
        for_kind!(self, function => function.at_pair(a, b))
    }

    /// [`CostFunction::at`], inlined.
    #[inline]
    pub fn at(self, labels: &[usize]) -> f64 {
        for_kind!(self, function => function.at(labels))
    }
}

impl<'a> Deref for Kind<'a> {
    type Target = dyn CostFunction + 'a;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        for_kind!(self, function => function)
    }
}
