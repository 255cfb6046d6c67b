//! The solvers' tests, in one program so that they share the cores.

mod answers;
mod cases;
mod certificates;
mod checked;
mod cliques;
mod counts_per_label;
mod cuts;
mod dense_grids;
mod edits;
mod exact;
mod forests;
mod large_factors;
mod many_labels;
mod marginals;
mod pairwise;
mod queries;
mod regions;
mod rewrites;
mod routes;
mod scales;
mod slabs;
mod soft_labels;
mod suite;
