//! From the user's arrays to the model of one slab.

use crate::cut::Cut;
use mrf_bounds::Slab;
use mrf_cli::Outcome;
use mrf_cli::arguments::Input;
use mrf_core::{GridWeights, MAX_COST, Model, ModelBuilder, plumbing};
use mrf_io::ArrayFile;
use ndarray::{ArrayD, Dimension};
use std::ops::Range;
use std::path::Path;

/// A model has fewer labels than this, whatever the flags say.
const MOST_ENTRIES: usize = 1 << 31;

/// The files of a grid, whose shapes fit each other.
pub(crate) struct Arrays<'a> {
    input: &'a Input,
    costs: ArrayFile,
    weights: Vec<ArrayFile>,
    table: Option<ArrayD<f64>>,
    pub(crate) cut: Cut,
    pub(crate) labels: usize,
}

impl<'a> Arrays<'a> {
    pub(crate) fn open(input: &'a Input) -> Outcome<Self> {
        let (costs, name) = (ArrayFile::open(&input.model)?, input.model.display());
        let (labels, shape) =
            costs.shape().split_last().map_or((0, &[][..]), |(&labels, shape)| (labels, shape));
        if !(2..=usize::from(u16::MAX)).contains(&labels) || shape.iter().product::<usize>() < 2 {
            return Err(format!(
                "{name}: its shape {:?} is none of a grid with an edge and 2 to 65535 labels",
                costs.shape()
            )
            .into());
        } else if ![0, shape.len()].contains(&input.weights.len()) {
            return Err(
                format!("--weights needs a file for each of the {} axes of {name}", shape.len()).into()
            );
        } else if input.weight.is_some_and(|weight| !is_weight(weight)) {
            return Err("--weight must be a finite number".into());
        }
        let open_weights = |(axis, path): (usize, &std::path::PathBuf)| -> Outcome<ArrayFile> {
            let (file, mut needed) = (ArrayFile::open(path)?, shape.to_vec());
            needed[axis] -= 1;
            if file.shape() != needed {
                return Err(format!(
                    "{}: the weights have shape {:?}, not {needed:?}",
                    path.display(),
                    file.shape()
                )
                .into());
            }
            Ok(file)
        };
        let weights = input.weights.iter().enumerate().map(open_weights).collect::<Outcome<_>>()?;
        Ok(Self { input, cut: Cut::new(shape), costs, weights, table: input.read_table(labels)?, labels })
    }

    /// The grid of the slices that a slab holds.
    pub(crate) fn model(&self, slab: &Slab) -> Outcome<Model> {
        let (input, slices) = (self.input, slab.held_slices());
        let limits = [
            (slab.held(), input.max_variables, "variables", "--max-variables"),
            (
                slab.held() * self.labels,
                input.max_entries.unwrap_or(usize::MAX).min(MOST_ENTRIES),
                "labels",
                "--max-entries",
            ),
        ];
        if let Some((count, limit, what, flag)) = limits.into_iter().find(|(count, limit, ..)| count > limit)
        {
            let cause = format!("a rank would hold {count} {what}, past the limit of {limit}");
            return Err(format!("{}: {cause}; use more ranks, or see {flag}", input.model.display()).into());
        }
        let is_cost = |cost: f64| cost.abs() <= MAX_COST || cost == f64::INFINITY;
        let mut builder = ModelBuilder::grid(
            self.part(&self.costs, &input.model, slices.clone(), "cost", is_cost)?.view(),
        )?;

        let mut arrays = Vec::new();
        for axis in self.cut.order(self.cut.shape.len()).into_iter().filter(|_| !self.weights.is_empty()) {
            let range = slices.start..slices.end - usize::from(axis == self.cut.axis);
            arrays.push(self.part(
                &self.weights[axis],
                &input.weights[axis],
                range,
                "finite weight",
                is_weight,
            )?);
        }
        let views: Vec<_> = arrays.iter().map(|array| array.view()).collect();
        let weights = if views.is_empty() {
            GridWeights::Uniform(input.weight.unwrap_or(1.0))
        } else {
            GridWeights::PerAxis(&views)
        };
        // A constant that the builder took out of a table would be counted for the edges of the halo too.
        plumbing::keep_tables(&mut builder);
        builder.add_grid_edges(input.edge_costs(self.table.as_ref()), weights)?;
        Ok(builder.build()?)
    }

    /// An error gives the place in the whole array.
    fn part(
        &self,
        file: &ArrayFile,
        path: &Path,
        slices: Range<usize>,
        what: &str,
        is_valid: impl Fn(f64) -> bool,
    ) -> Outcome<ArrayD<f64>> {
        let part = file.part(self.cut.axis, slices.clone())?;
        if !part.fold(true, |all, &value| all & is_valid(value))
            && let Some((mut place, value)) = part.indexed_iter().find(|(_, value)| !is_valid(**value))
        {
            place[self.cut.axis] += slices.start;
            return Err(format!(
                "{}: the value {value:?} at {:?} is no {what}",
                path.display(),
                place.slice()
            )
            .into());
        }
        Ok(self.cut.turned(part))
    }
}

fn is_weight(weight: f64) -> bool {
    weight.abs() <= MAX_COST
}
