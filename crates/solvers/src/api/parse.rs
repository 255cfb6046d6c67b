//! Solvers, methods and routes from their names.

use crate::{Error, Method, Route, Solver};
use std::str::FromStr;

impl FromStr for Solver {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        by_name("solver", Self::ALL, Self::name, name)
    }
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        by_name("method", Self::ALL, Self::name, name)
    }
}

impl FromStr for Route {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        by_name("route", Self::ALL, Self::name, name)
    }
}

/// The one of `all` that has a name, in any case.
fn by_name<T: Copy>(kind: &str, all: &[T], name_of: fn(T) -> &'static str, name: &str) -> Result<T, Error> {
    all.iter().copied().find(|&choice| name_of(choice).eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names: Vec<&str> = all.iter().map(|&choice| name_of(choice)).collect();
        Error::Argument(format!("{kind} must be one of {}, not {name:?}", names.join(", ")))
    })
}
