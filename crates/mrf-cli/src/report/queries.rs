//! The reports of `sample` and `marginal-map`.

use super::values::{
    Account, Assignment, Object, ZERO_SUM, account, label_name, number, observation, variable_name,
};
use mrflp::{MarginalMap, Model, Samples, Status};
use serde::Serialize;
use std::io::{self, Write};

#[derive(Serialize)]
pub(crate) struct SamplesReport<'a> {
    #[serde(flatten)]
    account: Account<'a>,
    exact: bool,
    weights: Option<&'a [f64]>,
    labels: &'a [Vec<usize>],
    #[serde(skip_serializing_if = "Option::is_none")]
    assignments: Option<Vec<Assignment<'a>>>,
}

impl<'a> SamplesReport<'a> {
    pub(crate) fn new(model: &'a Model, samples: &'a Samples) -> Self {
        let assignments = || samples.labels().iter().map(|labels| Assignment { model, labels }).collect();
        Self {
            account: account!(samples),
            exact: samples.is_exact(),
            weights: samples.weights(),
            labels: samples.labels(),
            assignments: model.has_names().then(assignments),
        }
    }

    pub(crate) fn plain(&self, out: &mut dyn Write) -> io::Result<()> {
        self.account.write(out)?;
        if self.account.status == Status::Infeasible.name() {
            return writeln!(out, "{ZERO_SUM}");
        }
        for (index, labels) in self.labels.iter().enumerate() {
            self.weights.iter().try_for_each(|weights| write!(out, "{:15} ", number(weights[index])))?;
            let words: Vec<String> = match &self.assignments {
                Some(named) => named[index].words().collect(),
                None => labels.iter().map(usize::to_string).collect(),
            };
            writeln!(out, "{}", words.join(" "))?;
        }
        writeln!(
            out,
            "{}",
            if self.exact { "The draws are exact." } else { "Each draw counts with the weight before it." }
        )
    }
}

#[derive(Serialize)]
pub(crate) struct MarginalMapReport<'a> {
    #[serde(flatten)]
    account: Account<'a>,
    query: &'a [usize],
    labels: Option<&'a [usize]>,
    energy: f64,
    energy_lower_bound: f64,
    labels_optimal: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    assignment: Option<Object<String>>,
    #[serde(skip)]
    model: &'a Model,
}

impl<'a> MarginalMapReport<'a> {
    pub(crate) fn new(model: &'a Model, query: &'a [usize], found: &'a MarginalMap) -> Self {
        let names =
            |(&variable, &label)| (variable_name(model, variable), label_name(model, variable, label));
        let named = found.labels().filter(|_| model.has_names());
        Self {
            account: account!(found),
            query,
            labels: found.labels(),
            energy: found.energy(),
            energy_lower_bound: found.energy_lower_bound(),
            labels_optimal: found.labels_optimal(),
            assignment: named.map(|labels| Object(query.iter().zip(labels).map(names).collect())),
            model,
        }
    }

    pub(crate) fn plain(&self, out: &mut dyn Write) -> io::Result<()> {
        self.account.write(out)?;
        if self.account.status == Status::Infeasible.name() {
            return writeln!(out, "{ZERO_SUM}");
        }
        writeln!(out, "lower bound     {}", number(self.energy_lower_bound))?;
        let Some(labels) = self.labels else { return writeln!(out, "No labels were found.") };
        write!(out, "energy          {}\nlabels         ", number(self.energy))?;
        for (&variable, &label) in self.query.iter().zip(labels) {
            write!(out, " {}", observation(self.model, variable, label))?;
        }
        let verdict = if self.labels_optimal { "are proved to be" } else { "may not be" };
        writeln!(
            out,
            "\nThe labels {verdict} the most probable. Their energy is minus the logarithm of their summed weight."
        )
    }
}
