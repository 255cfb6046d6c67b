//! The reports of `best` and `min-marginals`.

use super::values::{
    Account, Assignment, SHOWN, account, by_variable, label_name, number, objective, rest_of, variable_name,
};
use mrflp::io::as_word;
use mrflp::{Labellings, MinMarginals, Model};
use serde::Serialize;
use std::io::{self, Write};

#[derive(Serialize)]
pub(crate) struct ListReport<'a> {
    #[serde(flatten)]
    account: Account<'a>,
    complete: bool,
    objective: &'static str,
    energies: &'a [f64],
    values: Vec<f64>,
    labels: &'a [Vec<usize>],
    #[serde(skip_serializing_if = "Option::is_none")]
    assignments: Option<Vec<Assignment<'a>>>,
}

impl<'a> ListReport<'a> {
    pub(crate) fn new(model: &'a Model, list: &'a Labellings) -> Self {
        Self {
            account: account!(list),
            complete: list.is_complete(),
            objective: objective(model, 0.0).0,
            energies: list.energies(),
            values: list.energies().iter().map(|&energy| objective(model, energy).1).collect(),
            labels: list.labels(),
            assignments: model
                .has_names()
                .then(|| list.labels().iter().map(|labels| Assignment { model, labels }).collect()),
        }
    }

    pub(crate) fn plain(&self, out: &mut dyn Write) -> io::Result<()> {
        self.account.write(out)?;
        writeln!(
            out,
            "{:16}labels",
            if self.objective == super::values::MAXIMIZE { "value" } else { "energy" }
        )?;
        for (index, (&value, labels)) in self.values.iter().zip(self.labels).enumerate() {
            write!(out, "{:15}", number(value))?;
            match &self.assignments {
                Some(named) => named[index].words().try_for_each(|word| write!(out, " {word}"))?,
                None => labels.iter().try_for_each(|label| write!(out, " {label}"))?,
            }
            writeln!(out)?;
        }
        match (self.complete, self.labels.len()) {
            (true, 0) => {
                writeln!(out, "The model is infeasible: it is proved that every labelling is forbidden.")
            }
            (true, count) => writeln!(out, "The list of {count} is complete."),
            (false, count) => writeln!(
                out,
                "The list of {count} is unfinished: labellings may be missing, better ones too."
            ),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct MinMarginalsReport<'a> {
    #[serde(flatten)]
    account: Account<'a>,
    exact: bool,
    lower: Vec<&'a [f64]>,
    upper: Vec<&'a [f64]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    names: Option<Vec<(String, Vec<String>)>>,
    #[serde(skip)]
    model: &'a Model,
}

impl<'a> MinMarginalsReport<'a> {
    pub(crate) fn new(model: &'a Model, found: &'a MinMarginals) -> Self {
        let names = |variable| {
            let labels = (0..model.label_count(variable)).map(|label| label_name(model, variable, label));
            (variable_name(model, variable), labels.collect())
        };
        Self {
            account: account!(found),
            exact: found.is_exact(),
            lower: by_variable(model, Some(found.lower())).unwrap_or_default(),
            upper: by_variable(model, Some(found.upper())).unwrap_or_default(),
            names: model.has_names().then(|| (0..model.variable_count()).map(names).collect()),
            model,
        }
    }

    pub(crate) fn plain(&self, out: &mut dyn Write) -> io::Result<()> {
        self.account.write(out)?;
        for (variable, (lower, upper)) in self.lower.iter().zip(&self.upper).take(SHOWN).enumerate() {
            write!(out, "variable {:6}", as_word(&variable_name(self.model, variable)))?;
            for (label, (&lower, &upper)) in lower.iter().zip(*upper).enumerate() {
                write!(out, " {}=", as_word(&label_name(self.model, variable, label)))?;
                if !self.exact && number(lower) != number(upper) {
                    write!(out, "{}..", number(lower))?;
                }
                write!(out, "{}", number(upper))?;
            }
            writeln!(out)?;
        }
        if self.lower.len() > SHOWN {
            writeln!(out, "{}", rest_of(self.lower.len()))?;
        }
        let verdict = if self.exact { "is exact" } else { "lies between its bounds" };
        writeln!(out, "The least energy with each label {verdict}.")
    }
}
