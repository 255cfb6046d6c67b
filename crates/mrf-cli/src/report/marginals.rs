//! The report of `marginals`.

use super::values::{
    Engines, FactorTable, Object, SHOWN, ZERO_SUM, by_factor, by_variable, label_name, number, observation,
    rest_of, status_line, variable_name,
};
use mrflp::io::as_word;
use mrflp::{Marginals, Model};
use serde::Serialize;
use std::io::{self, Write};

/// The least width of a name, which puts the masses under the values above them.
const NAME_WIDTH: usize = 6;

#[derive(Serialize)]
pub(crate) struct MarginalsReport<'a> {
    status: &'static str,
    method: &'static str,
    #[serde(flatten)]
    engines: Engines<'a>,
    log_z: f64,
    log_z_lower_bound: f64,
    log_z_upper_bound: f64,
    gap: f64,
    exact: bool,
    #[serde(skip)]
    model: &'a Model,
    #[serde(skip_serializing_if = "Option::is_none")]
    targets: Option<&'a [usize]>,
    iterations: u64,
    seconds: f64,
    notes: &'a [String],
    node_marginals: Option<Vec<&'a [f64]>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    posteriors: Option<Object<Object<f64>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    joint: Option<Nested<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    factor_marginals: Option<Option<Vec<FactorTable<'a>>>>,
}

/// A table that is written as lists within lists, one level for each variable.
struct Nested<'a> {
    model: &'a Model,
    variables: &'a [usize],
    values: &'a [f64],
}

impl Serialize for Nested<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Some((&first, variables)) = self.variables.split_first() else {
            return self.values[0].serialize(serializer);
        };
        let parts = self.values.chunks(self.values.len() / self.model.label_count(first));
        serializer.collect_seq(parts.map(|values| Nested { model: self.model, variables, values }))
    }
}

impl Nested<'_> {
    /// The likeliest tuples first.
    fn plain(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut places: Vec<usize> = (0..self.values.len()).collect();
        places.sort_by(|&a, &b| self.values[b].total_cmp(&self.values[a]));
        for &place in places.iter().take(SHOWN) {
            write!(out, "joint           {:.4}", self.values[place])?;
            let mut stride = self.values.len();
            for &variable in self.variables {
                stride /= self.model.label_count(variable);
                write!(
                    out,
                    " {}",
                    observation(self.model, variable, place / stride % self.model.label_count(variable))
                )?;
            }
            writeln!(out)?;
        }
        if places.len() > SHOWN {
            writeln!(out, "{}", rest_of(places.len()))?;
        }
        Ok(())
    }
}

/// The targets, or else all variables.
fn wanted(model: &Model, targets: Option<&[usize]>) -> Vec<usize> {
    targets.map_or_else(|| (0..model.variable_count()).collect(), <[usize]>::to_vec)
}

fn posteriors(model: &Model, targets: Option<&[usize]>, masses: &[f64]) -> Object<Object<f64>> {
    let of_variable = |variable: usize| {
        let labels = masses[model.label_range(variable)].iter().enumerate();
        let own = labels.map(|(label, &mass)| (label_name(model, variable, label), mass));
        (variable_name(model, variable), Object(own.collect()))
    };
    Object(wanted(model, targets).into_iter().map(of_variable).collect())
}

impl<'a> MarginalsReport<'a> {
    pub(crate) fn new(
        model: &'a Model,
        marginals: &'a Marginals,
        targets: Option<&'a [usize]>,
        with_factors: bool,
    ) -> Self {
        let named = marginals.node_marginals().filter(|_| model.has_names() || targets.is_some());
        Self {
            status: marginals.status().name(),
            method: marginals.method().name(),
            engines: Engines { engines: marginals.engines(), reasons: marginals.reasons() },
            log_z: marginals.log_z(),
            log_z_lower_bound: marginals.log_z_lower_bound(),
            log_z_upper_bound: marginals.log_z_upper_bound(),
            gap: marginals.gap(),
            exact: marginals.is_exact(),
            model,
            targets,
            posteriors: named.map(|masses| posteriors(model, targets, masses)),
            joint: marginals.joint().zip(targets).map(|(values, variables)| Nested {
                model,
                variables,
                values,
            }),
            iterations: marginals.iterations(),
            seconds: marginals.seconds(),
            notes: marginals.notes(),
            node_marginals: by_variable(model, marginals.node_marginals()),
            factor_marginals: with_factors.then(|| by_factor(model, marginals.factor_marginals())),
        }
    }

    pub(crate) fn plain(&self, out: &mut dyn Write, explains: bool) -> io::Result<()> {
        writeln!(out, "{}", status_line(self.status, self.method, self.iterations, self.seconds))?;
        self.engines.write(out, explains)?;
        let Some(rows) = &self.node_marginals else {
            return writeln!(out, "{ZERO_SUM}");
        };
        let has_exact_sum = self.exact
            && (self.targets.is_none()
                || self.notes.is_empty()
                || number(self.log_z_lower_bound) == number(self.log_z_upper_bound));
        if has_exact_sum {
            writeln!(out, "ln Z            {}", number(self.log_z))?;
        } else {
            writeln!(out, "ln Z estimate   {}", number(self.log_z))?;
            writeln!(out, "ln Z at least   {}", number(self.log_z_lower_bound))?;
            writeln!(out, "ln Z at most    {}", number(self.log_z_upper_bound))?;
            writeln!(out, "gap             {:.1e}", self.gap)?;
        }
        let mut shown = wanted(self.model, self.targets);
        shown.truncate(self.targets.map_or(SHOWN, <[usize]>::len));
        let names: Vec<String> =
            shown.iter().map(|&variable| as_word(&variable_name(self.model, variable))).collect();
        let width = names.iter().map(|name| name.chars().count()).fold(NAME_WIDTH, usize::max);
        for (name, &variable) in names.iter().zip(&shown) {
            let labels = self.model.label_names(variable).unwrap_or_default();
            write!(out, "variable {name:<width$}")?;
            for (label, mass) in rows[variable].iter().enumerate() {
                match labels.get(label) {
                    Some(name) => write!(out, " {}={mass:.4}", as_word(name))?,
                    None => write!(out, " {mass:.4}")?,
                }
            }
            writeln!(out)?;
        }
        self.joint.iter().try_for_each(|joint| joint.plain(out))?;
        if self.targets.is_none() && rows.len() > SHOWN {
            writeln!(out, "{}", rest_of(rows.len()))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?;
        if has_exact_sum {
            writeln!(out, "The marginals and ln Z are exact.")
        } else if self.exact {
            writeln!(out, "The marginals are exact.")
        } else {
            writeln!(out, "The marginals are approximate, and ln Z may lie anywhere between its bounds.")
        }
    }
}
