//! The report of `solve`.

use super::values::{
    Assignment, Engines, FactorTable, MAXIMIZE, SHOWN, by_factor, by_variable, json, number, objective,
    rest_of, status_line,
};
use crate::arguments;
use mrflp::{Model, Solution, Status};
use serde::Serialize;
use std::io::{self, Write};

/// serde_json writes values that are not finite as `null`.
#[derive(Serialize)]
pub struct SolveReport<'a> {
    status: &'static str,
    lower_bound: f64,
    lp_upper_bound: f64,
    gap: f64,
    feasibility_error: f64,
    energy: f64,
    energy_lower_bound: f64,
    objective: &'static str,
    value: f64,
    value_bound: f64,
    labels_optimal: bool,
    clusters: usize,
    solver: &'static str,
    #[serde(flatten)]
    engines: Engines<'a>,
    iterations: u64,
    seconds: f64,
    seconds_to_gap: Option<f64>,
    notes: &'a [String],
    labels: Option<&'a [usize]>,
    #[serde(skip)]
    is_shared: bool,
    #[serde(skip)]
    lacked_memory: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    assignment: Option<Option<Assignment<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    node_marginals: Option<Option<Vec<&'a [f64]>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    messages: Option<Option<&'a [f64]>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    factor_marginals: Option<Option<Vec<FactorTable<'a>>>>,
}

impl<'a> SolveReport<'a> {
    pub fn new(model: &'a Model, solution: &'a Solution, asked: &arguments::Solve) -> Self {
        let (solver, full) = (asked.solver, asked.full);
        let (value_bound, (objective, value)) =
            (objective(model, solution.energy_lower_bound()).1, objective(model, solution.energy()));
        Self {
            status: solution.status().name(),
            lower_bound: solution.lower_bound(),
            lp_upper_bound: solution.lp_upper_bound(),
            gap: solution.gap(),
            feasibility_error: solution.feasibility_error(),
            energy: solution.energy(),
            energy_lower_bound: solution.energy_lower_bound(),
            labels_optimal: solution.labels_optimal(),
            clusters: solution.clusters(),
            solver: solver.name(),
            engines: Engines { engines: solution.engines(), reasons: solution.reasons() },
            lacked_memory: solution.lacked_memory(),
            iterations: solution.iterations(),
            seconds: solution.seconds(),
            seconds_to_gap: solution.seconds_to_gap(),
            notes: solution.notes(),
            labels: solution.labels(),
            is_shared: false,
            assignment: model
                .has_names()
                .then(|| solution.labels().map(|labels| Assignment { model, labels })),
            objective,
            value,
            value_bound,
            node_marginals: full.then(|| by_variable(model, solution.node_marginals())),
            messages: full.then(|| solution.messages()),
            factor_marginals: asked.factor_marginals.then(|| by_factor(model, solution.factor_marginals())),
        }
    }

    /// For a run that has only a part of the labels.
    pub fn without_labels(self) -> Self {
        Self { labels: None, is_shared: true, ..self }
    }

    /// Prints it as it was asked for.
    pub fn print(&self, out: &mut dyn Write, status: Status, asked: &arguments::Solve) -> io::Result<()> {
        if asked.json { json(out, self) } else { self.plain(out, status, asked) }
    }

    fn plain(&self, out: &mut dyn Write, status: Status, asked: &arguments::Solve) -> io::Result<()> {
        writeln!(out, "{}", status_line(self.status, self.solver, self.iterations, self.seconds))?;
        self.engines.write(out, asked.explain)?;
        if status == Status::Infeasible {
            return writeln!(out, "The model is infeasible: it is proved that every labelling is forbidden.");
        }
        writeln!(out, "lower bound     {}", number(self.lower_bound))?;
        write!(out, "LP upper bound  {}", number(self.lp_upper_bound))?;
        if self.feasibility_error > 0.0 {
            write!(out, " (at a point that is feasible to {:.0e})", self.feasibility_error)?;
        }
        writeln!(out)?;
        writeln!(out, "gap             {:.1e}", self.gap)?;
        if self.clusters > 0 {
            writeln!(out, "clusters        {}", self.clusters)?;
        }
        writeln!(out, "energy          {}", number(self.energy))?;
        if self.energy_lower_bound > self.lower_bound {
            writeln!(out, "energy bound    {}", number(self.energy_lower_bound))?;
        }
        if self.objective == MAXIMIZE {
            writeln!(
                out,
                "value           {} (higher is better; none is above {})",
                number(self.value),
                number(self.value_bound)
            )?;
        }
        if let Some(labels) = self.labels {
            let shown: Vec<String> = match &self.assignment {
                Some(Some(named)) => named.words().take(SHOWN).collect(),
                _ => labels.iter().take(SHOWN).map(usize::to_string).collect(),
            };
            let rest =
                if labels.len() > SHOWN { format!(" {}", rest_of(labels.len())) } else { String::new() };
            writeln!(out, "labels          {}{rest}", shown.join(" "))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?;
        writeln!(out, "{}", self.verdict(status, asked))
    }

    fn verdict(&self, status: Status, asked: &arguments::Solve) -> String {
        if self.labels_optimal {
            return "The labelling is optimal.".to_owned();
        }
        let (exact, is_apart) =
            (asked.exact, self.energy - self.lp_upper_bound > self.lp_upper_bound - self.lower_bound);
        let case = match status {
            Status::Converged if self.is_shared && is_apart => {
                "The relaxation is solved but looks loose: more iterations cannot help."
            }
            Status::Converged if self.is_shared => "The gap is met, also by the labelling.",
            Status::Stalled if self.is_shared && !self.lacked_memory => {
                "The solve is unfinished: single precision cannot close the gap further."
            }
            Status::Converged if is_apart && asked.effort == 0.0 => {
                "The relaxation is solved, and the labelling is only rounded from it; without --effort 0 it may be better."
            }
            Status::Converged if is_apart && asked.tighten => {
                "The tightened relaxation is solved but looks loose: --exact or a larger --effort may help."
            }
            Status::Converged if is_apart => {
                "The relaxation is solved but looks loose: more iterations cannot help; --tighten, --exact or a larger --effort may."
            }
            Status::Converged => {
                "The gap is met, also by the labelling; a smaller --gap or --exact may prove it optimal."
            }
            Status::Stalled if self.solver != "auto" && !exact => {
                "The solve is unfinished: this solver has stalled; try --solver auto."
            }
            Status::Stalled if self.lacked_memory => "The solve is unfinished: it needs more memory.",
            _ if exact => "The solve is unfinished: the exact search has no proof yet.",
            _ => "The solve is unfinished: more iterations can close the gap.",
        };
        match self.energy - self.energy_lower_bound {
            f64::INFINITY => format!("{case}\nNo allowed labelling was found."),
            excess => format!(
                "{case}\nThe labelling's energy is at most {} above the best possible.",
                number(excess)
            ),
        }
    }
}
