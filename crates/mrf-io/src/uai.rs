//! UAI models, with weights or with their logarithms (LG).

use crate::error::Fault;
use crate::limits::{Budget, table_len};
use crate::text::Tokens;
use mrf_core::{Costs, Model, next_tuple};
use std::io::{self, Write};

/// The most entries that a structured factor may be written out to.
const MAX_WRITTEN_TABLE: usize = 1 << 28;

pub(crate) fn read(tokens: &mut Tokens<'_>, budget: &mut Budget, logs: bool) -> Result<Model, Fault> {
    let kind = tokens.word("MARKOV or BAYES")?;
    if !kind.eq_ignore_ascii_case(b"MARKOV") && !kind.eq_ignore_ascii_case(b"BAYES") {
        return Err(tokens.unexpected("MARKOV or BAYES"));
    }
    let variables = tokens.integer("the number of variables")?;
    tokens.here(budget.check_variables(variables))?;
    let sizes = tokens.indices(variables, "a label count")?;
    let mut builder = tokens.here(budget.builder(sizes))?;

    let factors: usize = tokens.integer("the number of factors")?;
    tokens.check_room(factors, "a factor")?;
    let mut scopes = Vec::new();
    for factor in 0..factors {
        let arity = tokens.integer("the number of variables of a factor")?;
        tokens.here(budget.check_arity(arity))?;
        let scope = tokens.indices(arity, "a variable")?;
        let repeated = (1..arity)
            .find(|&at| scope[..at].contains(&scope[at]))
            .map(|at| format!("it names variable {} twice", scope[at]));
        if let Some(cause) = budget.shape(&scope).err().or(repeated) {
            return Err(tokens.fault(format!("factor {factor}: {cause}")));
        }
        scopes.push(scope);
    }

    let mut values = Vec::new();
    for (factor, scope) in scopes.iter().enumerate() {
        let in_factor = |fault: Fault| Fault { cause: format!("factor {factor}: {}", fault.cause), ..fault };
        let shape = budget.shape(scope)?;
        let (count, needed) =
            (tokens.integer::<i128>("the number of table entries").map_err(in_factor)?, table_len(&shape));
        let costs = if count == -1 && scope.len() == 2 {
            // MPLP's short form of a Potts table.
            tokens.here(budget.spend_on_scope(scope))?;
            Costs::Potts {
                equal: 0.0,
                unequal: cost(tokens, true)
                    .and_then(|cost| only_in_logs(tokens, cost, logs))
                    .map_err(in_factor)?,
            }
        } else if count == needed as i128 {
            tokens
                .check_room(needed, "a table entry")
                .and(tokens.here(budget.spend(needed)))
                .map_err(in_factor)?;
            values.clear();
            for _ in 0..needed {
                values.push(cost(tokens, logs).map_err(in_factor)?);
            }
            Costs::Table { shape: &shape, values: &values }
        } else {
            return Err(in_factor(
                tokens
                    .fault(format!("its table has {count} entries, but its shape {shape:?} needs {needed}")),
            ));
        };
        tokens.here(builder.add_factor(scope, 1.0, costs))?;
    }
    Ok(builder.build()?)
}

fn only_in_logs(tokens: &Tokens<'_>, cost: f64, logs: bool) -> Result<f64, Fault> {
    if logs {
        Ok(cost)
    } else {
        Err(tokens.fault("the short form of a Potts table holds a logarithm; pass --format lg"))
    }
}

#[inline]
fn cost(tokens: &mut Tokens<'_>, logs: bool) -> Result<f64, Fault> {
    let word = tokens.word("a table entry")?;
    let value: f64 = fast_float2::parse(word).map_err(|_| tokens.unexpected("a table entry"))?;
    let cost = if logs {
        // A logarithm too small to add up is a stand-in for that of 0.
        if value < -mrf_core::MAX_COST { f64::INFINITY } else { 0.0 - value }
    } else if value < 0.0 {
        return Err(tokens.fault(format!(
            "the weight {value} is negative; if the file holds logarithms, pass --format lg"
        )));
    } else if value.is_normal() {
        0.0 - value.ln()
    } else {
        -extreme_log(word).unwrap_or(value.ln())
    };
    if cost >= -mrf_core::MAX_COST {
        Ok(cost)
    } else {
        Err(tokens.fault(format!("the entry {:?} gives no cost", tokens.last_token())))
    }
}

/// The logarithm of a weight such as 1e-400, which `f64` would round to a forbidding 0.
fn extreme_log(word: &[u8]) -> Option<f64> {
    let (mantissa, exponent) = std::str::from_utf8(word).ok()?.split_once(['e', 'E'])?;
    Some(mantissa.parse::<f64>().ok()?.ln() + exponent.parse::<f64>().ok()? * std::f64::consts::LN_10)
}

pub(crate) fn write(out: &mut dyn Write, model: &Model, logs: bool) -> io::Result<()> {
    let (variables, has_constant) = (model.variable_count(), model.constant() != 0.0);
    writeln!(out, "MARKOV\n{variables}")?;
    (0..variables).try_for_each(|variable| write!(out, "{} ", model.label_count(variable)))?;
    writeln!(out, "\n{}", variables + model.factor_count() + usize::from(has_constant))?;
    (0..variables).try_for_each(|variable| writeln!(out, "1 {variable}"))?;
    for factor in model.factors() {
        write!(out, "{}", factor.scope().len())?;
        factor.scope().iter().try_for_each(|variable| write!(out, " {variable}"))?;
        writeln!(out)?;
    }
    if has_constant {
        writeln!(out, "0")?;
    }
    let mut table = |shape: &[usize], cost: &dyn Fn(&[usize]) -> f64| {
        if table_len(shape) > MAX_WRITTEN_TABLE {
            return Err(io::Error::other(format!(
                "a factor of shape {shape:?} is too large for a table; write .mrf"
            )));
        }
        writeln!(out, "\n{}", table_len(shape))?;
        let mut tuple = vec![0; shape.len()];
        loop {
            let cost = cost(&tuple);
            let entry = if logs { 0.0 - cost } else { (-cost).exp() };
            if !logs && cost.is_finite() && !entry.is_normal() {
                return Err(io::Error::other(format!(
                    "the cost {cost} has no weight that a UAI file can hold; write an .LG file"
                )));
            }
            write!(out, " {entry:?}")?;
            if !next_tuple(&mut tuple, shape) {
                return writeln!(out);
            }
        }
    };
    for costs in (0..variables).map(|variable| &model.unaries()[model.label_range(variable)]) {
        table(&[costs.len()], &|label| costs[label[0]])?;
    }
    for factor in model.factors() {
        let shape: Vec<usize> =
            factor.scope().iter().map(|&variable| model.label_count(variable as usize)).collect();
        table(&shape, &|tuple| factor.cost(tuple))?;
    }
    if has_constant { table(&[], &|_| model.constant()) } else { Ok(()) }
}
