//! Writing strict JSON that toulbar2 reads.

use super::syntax::is_numeral;
use crate::limits::table_len;
use crate::uai::MAX_WRITTEN_TABLE;
use mrf_core::plumbing::{shape_of, tabulate};
use mrf_core::{Factor, Model};
use std::collections::HashMap;
use std::io::{self, Write};

/// toulbar2 counts in 64-bit multiples of the bound's last decimal, and needs room above the largest total.
const LARGEST_COUNT: f64 = 1e16;
const MOST_DECIMALS: usize = 15;

/// The costs that a factor's entry in the file lists: the two of a Potts factor, or else all.
fn listed_costs(model: &Model, factor: &Factor<'_>) -> io::Result<Vec<f64>> {
    if let Some([equal, unequal]) = factor.kind().potts() {
        return Ok(vec![factor.weight() * equal, factor.weight() * unequal]);
    }
    let shape = shape_of(model, factor);
    if table_len(&shape) > MAX_WRITTEN_TABLE {
        return Err(io::Error::other(format!(
            "a factor of shape {shape:?} is too large for a table; write .mrf"
        )));
    }
    Ok(tabulate(&shape, |tuple| factor.cost(tuple)))
}

/// The bound's text: the model's limit or more than any total, with the decimals that the costs need or toulbar2 holds.
fn bound(model: &Model) -> io::Result<String> {
    let (mut total, mut decimals) = (1.0, 0);
    let mut survey = |costs: &[f64]| {
        let finite = costs.iter().filter(|cost| cost.is_finite());
        total += finite.clone().fold(0f64, |most, cost| most.max(cost.abs()));
        for cost in finite {
            let is_kept = |decimals: usize| {
                (cost * 10f64.powi(decimals as i32)).round() / 10f64.powi(decimals as i32) == *cost
            };
            decimals = (decimals..MOST_DECIMALS).find(|&decimals| is_kept(decimals)).unwrap_or(MOST_DECIMALS);
        }
    };
    (0..model.variable_count()).for_each(|variable| survey(&model.unaries()[model.label_range(variable)]));
    model.factors().try_for_each(|factor| listed_costs(model, &factor).map(|costs| survey(&costs)))?;
    survey(&[model.constant()]);
    let decimals = decimals.min((LARGEST_COUNT / total).log10().max(0.0) as usize);
    let unit = 10f64.powi(decimals as i32);
    // No total lies between a limit and the next multiple of the last decimal. The thousandth is for rounding.
    let limit = model.energy_limit().map_or(total.ceil(), |limit| (limit * unit - 1e-3).ceil() / unit);
    Ok(if model.maximizes() {
        format!(">{:.decimals$}", 0.0 - limit)
    } else {
        format!("<{:.decimals$}", limit + 0.0)
    })
}

fn quoted(name: &str) -> io::Result<String> {
    if name.is_empty()
        || name.contains(|character: char| character.is_control() || "\"\\".contains(character))
    {
        return Err(io::Error::other(format!("a cfn file cannot hold the name {name:?}")));
    }
    Ok(format!("\"{name}\""))
}

/// Variables are named all or not at all. A name that is a number would be read as a label count.
fn write_variables(out: &mut dyn Write, model: &Model) -> io::Result<()> {
    let is_named = (0..model.variable_count()).any(|variable| model.variable_name(variable).is_some());
    write!(out, "\"variables\": {}", if is_named { "{" } else { "[" })?;
    for variable in 0..model.variable_count() {
        write!(out, "{}\n  ", if variable > 0 { "," } else { "" })?;
        match model.variable_name(variable) {
            Some(name) if is_numeral(name) => {
                return Err(io::Error::other(format!(
                    "in a cfn file no variable's name may begin like a number, as {name:?} does"
                )));
            }
            Some(name) => write!(out, "{}: ", quoted(name)?)?,
            None if is_named => write!(out, "\"variable_{variable}\": ")?,
            None => {}
        }
        match model.label_names(variable) {
            Some(names) => write!(
                out,
                "[{}]",
                names.iter().map(|name| quoted(name)).collect::<io::Result<Vec<_>>>()?.join(", ")
            ),
            None => write!(out, "{}", model.label_count(variable)),
        }?;
    }
    writeln!(out, "\n{},", if is_named { "}" } else { "]" })
}

pub(crate) fn write(out: &mut dyn Write, model: &Model) -> io::Result<()> {
    let number = |cost: f64| match (cost.is_finite(), model.maximizes()) {
        (false, _) => "\"inf\"".to_owned(),
        (true, true) => (0.0 - cost).to_string(),
        (true, false) => (cost + 0.0).to_string(),
    };
    let dense = |costs: &[f64]| {
        format!("\"costs\": [{}]", costs.iter().map(|&cost| number(cost)).collect::<Vec<_>>().join(", "))
    };
    writeln!(out, "{{\n\"problem\": {{\"name\": \"model\", \"mustbe\": \"{}\"}},", bound(model)?)?;
    write_variables(out, model)?;
    write!(out, "\"functions\": {{\n  \"constant\": {{\"scope\": [], {}}}", dense(&[model.constant()]))?;
    for variable in 0..model.variable_count() {
        write!(
            out,
            ",\n  \"u{variable}\": {{\"scope\": [{variable}], {}}}",
            dense(&model.unaries()[model.label_range(variable)])
        )?;
    }
    // The last of the factors with one table holds it.
    let key = |factor: &Factor<'_>| (factor.costs_id(), factor.weight().to_bits(), shape_of(model, factor));
    let owners: HashMap<_, usize> = model.factors().map(|factor| key(&factor)).zip(0..).collect();
    for (index, factor) in model.factors().enumerate() {
        write!(out, ",\n  \"f{index}\": {{\"scope\": {:?}, ", factor.scope())?;
        let (owner, shape) = (owners[&key(&factor)], shape_of(model, &factor));
        if factor.kind().potts().is_some() {
            let costs = listed_costs(model, &factor)?;
            let agreeing =
                |label: usize| format!("{}{}", format!("{label}, ").repeat(shape.len()), number(costs[0]));
            let tuples: Vec<String> = (0..shape.iter().copied().min().unwrap_or(0)).map(agreeing).collect();
            write!(out, "\"defaultcost\": {}, \"costs\": [{}]}}", number(costs[1]), tuples.join(", "))
        } else if owner > index && shape.len() == 2 {
            write!(out, "\"costs\": \"f{owner}\"}}")
        } else {
            write!(out, "{}}}", dense(&listed_costs(model, &factor)?))
        }?;
    }
    writeln!(out, "\n}}\n}}")
}
