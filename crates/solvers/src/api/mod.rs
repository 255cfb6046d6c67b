//! What a caller gives a run, and gets from it.

pub(crate) mod algorithm;
mod choices;
pub(crate) mod error;
pub(crate) mod method;
mod parse;
pub(crate) mod points;
pub(crate) mod progress;
pub(crate) mod route;
pub(crate) mod settings;
pub(crate) mod solution;
pub(crate) mod solver;
pub(crate) mod start;
