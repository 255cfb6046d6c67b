//! The parts that reports share.

use mrflp::Model;
use mrflp::io::as_word;
use serde::Serialize;
use std::fmt::Display;
use std::io::{self, Write};

/// The plain report shows this many variables.
pub(super) const SHOWN: usize = 20;
pub(super) const MAXIMIZE: &str = "maximize";

pub(super) const ZERO_SUM: &str = "The model is infeasible: every labelling is forbidden, so Z is 0.";

/// What follows the part of a list that is shown.
pub(super) fn rest_of(count: usize) -> String {
    format!("... ({count} in all; --output saves them)")
}

/// How a run ended, what ran, and for how long.
pub(super) fn status_line(
    status: impl Display,
    engine: impl Display,
    iterations: u64,
    seconds: f64,
) -> String {
    let plural = if iterations == 1 { "" } else { "s" };
    format!("status          {status} ({engine}, {iterations} iteration{plural}, {seconds:.3} s)")
}

pub(super) fn variable_name(model: &Model, variable: usize) -> String {
    model.variable_name(variable).map_or(variable.to_string(), str::to_owned)
}

pub(super) fn label_name(model: &Model, variable: usize, label: usize) -> String {
    model.label_names(variable).map_or_else(|| label.to_string(), |names| names[label].clone())
}

/// Each variable's name with that of its label, or their numbers where they have none, in the model's order.
pub(super) struct Assignment<'a> {
    pub(super) model: &'a Model,
    pub(super) labels: &'a [usize],
}

impl Assignment<'_> {
    fn pairs(&self) -> impl Iterator<Item = (String, String)> {
        let names = |(variable, &label)| {
            (variable_name(self.model, variable), label_name(self.model, variable, label))
        };
        self.labels.iter().enumerate().map(names)
    }

    /// As a file of evidence has them.
    pub(super) fn words(&self) -> impl Iterator<Item = String> {
        self.labels.iter().enumerate().map(|(variable, &label)| observation(self.model, variable, label))
    }
}

impl Serialize for Assignment<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.pairs())
    }
}

/// Which way is better, and an energy as the user's own value.
pub(crate) fn objective(model: &Model, energy: f64) -> (&'static str, f64) {
    if model.maximizes() { (MAXIMIZE, 0.0 - energy) } else { ("minimize", energy) }
}

#[derive(Serialize)]
pub(super) struct FactorTable<'a> {
    scope: Vec<u32>,
    values: &'a [f64],
}

pub(super) fn by_factor<'a>(model: &Model, tables: Option<&'a [Vec<f64>]>) -> Option<Vec<FactorTable<'a>>> {
    let named = |(factor, values): (mrflp::Factor<'_>, &'a Vec<f64>)| FactorTable {
        scope: factor.scope().to_vec(),
        values,
    };
    tables.map(|tables| model.factors().zip(tables).map(named).collect())
}

pub(super) fn by_variable<'a>(model: &Model, values: Option<&'a [f64]>) -> Option<Vec<&'a [f64]>> {
    values.map(|values| {
        (0..model.variable_count()).map(|variable| &values[model.label_range(variable)]).collect()
    })
}

pub fn json(out: &mut dyn Write, report: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, report)?;
    writeln!(out)
}

/// Ten significant digits, without trailing zeros.
pub(crate) fn number(value: f64) -> String {
    match format!("{value:.9e}").parse::<f64>() {
        Ok(short) if short == 0.0 || (1e-4..1e15).contains(&short.abs()) => short.to_string(),
        Ok(short) => format!("{short:e}"),
        Err(_) => value.to_string(),
    }
}

/// The engines that ran, and why.
#[derive(Serialize)]
pub(super) struct Engines<'a> {
    pub(super) engines: &'a [&'static str],
    pub(super) reasons: &'a [String],
}

impl Engines<'_> {
    pub(super) fn write(&self, out: &mut dyn Write, explains: bool) -> io::Result<()> {
        if !self.engines.is_empty() {
            writeln!(out, "engines         {}", self.engines.join(", "))?;
        }
        let mut reasons = self.engines.iter().zip(self.reasons).filter(|_| explains);
        reasons.try_for_each(|(engine, reason)| writeln!(out, "  {engine:14}{reason}"))
    }
}

/// How a run went.
#[derive(Serialize)]
pub(super) struct Account<'a> {
    pub(super) status: &'static str,
    pub(super) engines: &'a [&'static str],
    pub(super) seconds: f64,
    pub(super) notes: &'a [String],
}

/// That of a result.
macro_rules! account {
    ($result:expr) => {
        Account {
            status: $result.status().name(),
            engines: $result.engines(),
            seconds: $result.seconds(),
            notes: $result.notes(),
        }
    };
}
pub(super) use account;

impl Account<'_> {
    pub(super) fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "status          {} ({:.3} s)", self.status, self.seconds)?;
        self.notes.iter().try_for_each(|note| writeln!(out, "{note}"))
    }
}

/// Pairs that are written as a JSON object, in their order.
pub(super) struct Object<V>(pub(super) Vec<(String, V)>);

impl<V: Serialize> Serialize for Object<V> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// A variable with a label, as a file of evidence has them.
pub(super) fn observation(model: &Model, variable: usize, label: usize) -> String {
    format!("{}={}", as_word(&variable_name(model, variable)), as_word(&label_name(model, variable, label)))
}
