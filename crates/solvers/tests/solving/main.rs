//! The solvers' tests, in one program so that they share the cores.

mod cases;
mod cuts;
mod exact;
mod lattices;
mod many_labels;
mod marginals;
mod routes;
mod scales;
mod slabs;
mod suite;
