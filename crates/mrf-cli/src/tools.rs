//! The commands that solve nothing.

use crate::arguments::{Generate, Input, Kind};
use crate::output::{check_targets, suffix_among};
use crate::report::{self, number};
use crate::{Outcome, tell};
use mrflp::io::{self, Format};
use mrflp::{Costs, generate};
use serde_json::json;
use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

const WRITABLE: [&str; 3] = [".uai", ".LG", ".mrf"];

pub(crate) fn info(input: &Input, as_json: bool, out: &mut dyn Write) -> Outcome {
    let model = input.read()?;
    let label_counts = || (0..model.variable_count()).map(|variable| model.label_count(variable));
    let (fewest, most) = (label_counts().min().unwrap_or(0), label_counts().max().unwrap_or(0));
    let forbidden = model.unaries().iter().filter(|cost| cost.is_infinite()).count();
    let mut kinds = BTreeMap::new();
    for factor in model.factors() {
        let kind = match factor.costs() {
            Costs::Potts { .. } => "potts",
            Costs::Linear { .. } => "linear",
            Costs::Quadratic { .. } => "quadratic",
            _ => "table",
        };
        *kinds.entry(kind).or_insert(0usize) += 1;
    }
    if as_json {
        let facts = json!({
            "variables": model.variable_count(), "min_labels": fewest, "max_labels": most, "grid_shape": model.grid_shape(),
            "factors": model.factor_count(), "factor_kinds": kinds, "max_arity": model.max_arity(),
            "forbidden_labels": forbidden, "forbids_tuples": model.forbids_tuples(), "typical_cost": model.typical_cost(),
        });
        return Ok(report::json(out, &facts)?);
    }
    let grid = model.grid_shape().map(|shape| format!(", a grid of shape {shape:?}")).unwrap_or_default();
    let kinds: String = kinds.iter().map(|(kind, count)| format!(", {count} {kind}")).collect();
    writeln!(out, "variables     {}{grid}", model.variable_count())?;
    writeln!(
        out,
        "labels        {} per variable",
        if fewest == most { most.to_string() } else { format!("{fewest} to {most}") }
    )?;
    writeln!(out, "factors       {} over two or more variables{kinds}", model.factor_count())?;
    writeln!(out, "largest arity {}", model.max_arity())?;
    writeln!(
        out,
        "forbidden     {forbidden} labels, {} tuples",
        if model.forbids_tuples() { "some" } else { "no" }
    )?;
    Ok(writeln!(out, "typical cost  {}", number(model.typical_cost()))?)
}

pub(crate) fn convert(input: &Input, output: &Path) -> Outcome {
    check_targets(input, &[&Some(output.to_owned())])?;
    let (suffix, model) = (suffix_among(output, &WRITABLE)?, input.read()?);
    if let Some(limit) = model.energy_limit().filter(|_| suffix != ".mrf") {
        tell(
            "note",
            format_args!("a {suffix} file cannot hold the limit of {} on the total energy", number(limit)),
        );
    }
    Ok(io::write(output, &model)?)
}

pub(crate) fn generate(arguments: &Generate, out: &mut dyn Write) -> Outcome {
    let &Generate { ref size, labels, seed, infinity, .. } = arguments;
    arguments.output.as_ref().map(|path| suffix_among(path, &WRITABLE)).transpose()?;
    let model = match arguments.kind {
        Kind::RandomGrid => generate::random_grid(size, labels, seed)?,
        Kind::Potts => generate::segmentation_grid(size, labels, Costs::POTTS, seed)?,
        Kind::Linear => generate::segmentation_grid(size, labels, Costs::Linear { truncation: 3.0 }, seed)?,
        Kind::TightGrid => generate::tight_grid(size, labels, infinity, seed)?.0,
    };
    match &arguments.output {
        Some(path) => Ok(io::write(path, &model)?),
        None => Ok(io::write_to(out, Format::Lg, &model)?),
    }
}

pub(crate) fn eval(input: &Input, labels: &Path, as_json: bool, out: &mut dyn Write) -> Outcome {
    let energy = input
        .read()?
        .energy(&io::read_labels(labels)?)
        .map_err(|cause| format!("{}: {cause}", labels.display()))?;
    Ok(if as_json { report::json(out, &json!({ "energy": energy })) } else { writeln!(out, "{energy:?}") }?)
}
