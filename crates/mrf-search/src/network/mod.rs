//! A small model as dense tables that are reparametrised in place.

mod ascent;
mod assembly;
mod backfill;
mod dense;
mod dominance;
mod elimination;
mod extract;
mod looseness;
mod restriction;
mod substitution;

pub(crate) use ascent::Ascent;
pub(crate) use backfill::Backfill;
pub(crate) use dense::{Incidence, LARGEST_CUTOFF, Network, TABLE_WORK, least};
pub(crate) use elimination::eliminate;
pub(crate) use extract::{Extraction, Outside};
pub(crate) use looseness::{least_energy, reduced_costs_near, reduced_costs_under, surround};
pub(crate) use mrf_elim::Scope;
pub(crate) use restriction::{Selected, Selection};
#[cfg(test)]
pub(crate) use {assembly::Assembly, dense::Origin, mrf_elim::Table};
