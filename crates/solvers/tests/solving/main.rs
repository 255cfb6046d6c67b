//! The solvers' tests, in one program so that they share the cores.

mod cases;
mod cuts;
mod dense_grids;
mod exact;
mod many_labels;
mod marginals;
mod pairwise;
mod routes;
mod scales;
mod slabs;
mod suite;
