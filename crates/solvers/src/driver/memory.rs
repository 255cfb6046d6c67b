//! What a run may allocate, and what the general stages need.

use crate::{Error, Settings, Solver};
use mrf_core::Model;
use mrf_core::plumbing::{Budget, label_total};
use sysinfo::System;

/// Without a limit, engines may take this share of what is free. The rest is for the answer, and for estimates that
/// fall short.
const FREE_SHARE: f64 = 0.85;
/// The indices of a factor graph, and the working room of rounding.
const BYTES_PER_VARIABLE: usize = 128;
const BYTES_PER_EDGE: usize = 48;

/// The free memory and swap, within the limit of the process's control group. No limit if the system does not say.
pub(crate) fn most_of_free_memory() -> usize {
    let Ok(mut system) = System::new() else { return usize::MAX };
    system.refresh_memory();
    let machine = (system.total_memory() > 0).then(|| system.available_memory() + system.free_swap());
    let group = system
        .cgroup_limits()
        .map(|limits| limits.total_memory.saturating_sub(limits.rss) + limits.free_swap);
    machine.into_iter().chain(group).min().map_or(usize::MAX, |free| (FREE_SHARE * free as f64) as usize)
}

pub(crate) fn budget(settings: &Settings) -> Budget {
    Budget::new(settings.max_memory, most_of_free_memory)
}

/// Reserves what a solver cannot do without.
pub(crate) fn require(budget: &Budget, bytes: usize) -> Result<(), Error> {
    budget.release();
    if budget.reserve(bytes) {
        Ok(())
    } else {
        Err(Error::OutOfMemory { needed: bytes, limit: budget.limit() })
    }
}

/// Whether local search fits: its copies of the messages and its reduced costs are about what exact mode needs.
pub(crate) fn admits_local_search(budget: &Budget, model: &Model) -> bool {
    let fits = budget.admits(general_bytes(model, &Settings::default().exact(true)));
    if !fits {
        budget.note("local search was skipped");
    }
    fits
}

/// The bytes of the factor graph, the certificate and a solver's own arrays, but for its tables.
pub(crate) fn general_bytes(model: &Model, settings: &Settings) -> usize {
    let mut edges = 0;
    let mut messages = 0;
    for factor in model.factors() {
        edges += factor.scope().len();
        messages +=
            factor.scope().iter().map(|&variable| model.label_count(variable as usize)).sum::<usize>();
    }
    // Arrays of the size of all messages: the solver's own, and the certificate's copy unless it never lowers its
    // bound. The primal-dual method reserves its arrays with its tables.
    let arrays = match settings.solver {
        _ if settings.exact => 4,
        Solver::Auto | Solver::Trws | Solver::Mplp => 1 + usize::from(settings.resumable),
        Solver::Pdhg | Solver::Fpd => 1,
        Solver::SgAve | Solver::SgWei | Solver::Adsal => 4,
        Solver::Admm | Solver::Adlp | Solver::Nest => 8,
        Solver::Bundle => 12,
    };
    let indices = BYTES_PER_VARIABLE * model.variable_count() + BYTES_PER_EDGE * edges;
    indices + size_of::<f64>() * (arrays * messages + 2 * label_total(model))
}
