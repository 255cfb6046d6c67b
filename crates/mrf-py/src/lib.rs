//! `mrflp._native`. It takes contiguous arrays of fixed types; the Python half converts and documents.
#![cfg(feature = "python")]

mod answers;
mod builder;
mod certificate;
mod given;
mod kernels;
mod model;
mod solve;
mod watch;

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mrf_alloc::HugePages = mrf_alloc::HugePages;

/// A `ValueError` that names the argument, if one is given.
fn bad<E: std::fmt::Display>(argument: &str) -> impl Fn(E) -> PyErr {
    move |cause| {
        PyValueError::new_err(if argument.is_empty() {
            cause.to_string()
        } else {
            format!("{argument}: {cause}")
        })
    }
}

/// Runs parallel code without the GIL, and not on rayon's global pool, which hangs after a fork.
fn in_pool<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    let pool = rayon::ThreadPoolBuilder::new()
        .build()
        .map_err(|cause| PyRuntimeError::new_err(cause.to_string()))?;
    Ok(py.detach(|| pool.install(work)))
}

/// The name of each kind of costs but tables, and its parameters by default.
#[pyfunction]
fn kinds() -> Vec<(&'static str, &'static [f64])> {
    mrf_core::plumbing::NAMED.iter().map(|named| (named.name, named.defaults)).collect()
}

/// Runs the `mrflp` command, and returns its exit code.
#[pyfunction]
fn command(py: Python<'_>, words: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| mrf_cli::main(words))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::answers::{best, marginal_map, min_marginals, sample};
    #[pymodule_export]
    use super::builder::{Builder, channels_first_doubt, contrast_weights, flushes_to_zero, grid_steps};
    #[pymodule_export]
    use super::certificate::{check_writable, verify, write_certificate};
    #[pymodule_export]
    use super::kernels::{entropic_transport, project_simplex, transport};
    #[pymodule_export]
    use super::model::{Model, read};
    #[pymodule_export]
    use super::solve::{Points, Settings, Tables, marginals, project, solve};
    #[pymodule_export]
    use super::{command, kinds};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
