//! Reads the model that the command line names.

use crate::arguments::{Input, Pairwise};
use crate::{Outcome, tell};
use mrflp::io::{Limits, Reader};
use mrflp::mrf_core::plumbing::{CostFunction, channels_first_doubt};
use mrflp::ndarray::ArrayD;
use mrflp::{Costs, GridWeights, Model, ModelBuilder};
use std::path::{Path, PathBuf};

impl Input {
    pub(crate) fn limits(&self) -> Limits {
        // A limit at its default also asks a file to back up its size, which one that was given must not.
        let given = |given: Option<usize>, default: usize| {
            given.map_or(default, |limit| limit + usize::from(limit == default))
        };
        let mut limits = Limits::default();
        (limits.variables, limits.arity) = (self.max_variables, self.max_arity);
        (limits.entries, limits.bytes) =
            (given(self.max_entries, limits.entries), given(self.max_bytes, limits.bytes));
        limits
    }

    pub(crate) fn reader(&self) -> Reader {
        let reader = self.format.into_iter().fold(Reader::default().limits(self.limits()), Reader::format);
        let reader = self.table_order.into_iter().fold(reader, Reader::table_order);
        self.group.as_deref().into_iter().fold(reader, Reader::group)
    }

    pub(crate) fn read(&self) -> Outcome<Model> {
        let (mut reader, is_piped) = (self.reader(), self.model.as_os_str() == "-");
        let stdin = Path::new("standard input");
        let mut model = match self.pairwise {
            Some(_) if is_piped => self.grid(&reader, reader.array_from(std::io::stdin(), stdin)?, stdin)?,
            Some(_) => self.grid(&reader, reader.array(&self.model)?, &self.model)?,
            None if is_piped => reader.model_from(std::io::stdin(), stdin)?,
            None => reader.model(&self.model)?,
        };
        if let Some(evidence) = &self.evidence {
            if !evidence.exists() && evidence.to_string_lossy().contains('=') {
                let cause = "there is no such file; --evidence takes a file that holds such words";
                return Err(format!("{}: {cause}", evidence.display()).into());
            }
            reader.evidence(evidence, &mut model)?;
        } else if let Some(beside) = mrflp::io::evidence_beside(&self.model) {
            tell(
                "note",
                format_args!(
                    "{} lies beside the model but is not used; pass it with --evidence",
                    beside.display()
                ),
            );
        }
        reader.notes().iter().for_each(|note| tell("note", note));
        reader.warnings().iter().for_each(|warning| tell("warning", warning));
        let Some(temperature) = self.temperature else { return Ok(model) };
        Ok(model.scaled(1.0 / temperature).map_err(|cause| format!("--temperature: {cause}"))?)
    }

    pub(crate) fn table_path(&self) -> Option<&PathBuf> {
        if let Some(Pairwise::Table(path)) = &self.pairwise { Some(path) } else { None }
    }

    /// The table of `--pairwise`, if it names one, for variables with this many labels.
    pub fn read_table(&self, labels: usize) -> Outcome<Option<ArrayD<f64>>> {
        let Some(path) = self.table_path() else { return Ok(None) };
        let table = self.reader().array(path)?.as_standard_layout().into_owned();
        let kind = mrflp::mrf_core::plumbing::Table {
            shape: table.shape(),
            values: table.as_slice().unwrap_or_default(),
        };
        kind.check_shape(&[labels; 2])
            .and_then(|()| kind.check())
            .map_err(|cause| format!("{}: {cause}", path.display()))?;
        Ok(Some(table))
    }

    /// The cost function of `--pairwise`, given its [`table`](Self::read_table).
    pub fn edge_costs<'a>(&self, table: Option<&'a ArrayD<f64>>) -> Costs<'a> {
        match (&self.pairwise, table) {
            (_, Some(table)) => {
                Costs::Table { shape: table.shape(), values: table.as_slice().unwrap_or_default() }
            }
            (Some(Pairwise::Named(costs)), _) => *costs,
            _ => Costs::POTTS,
        }
    }

    /// A grid from an array of unary costs, with the label as its last axis.
    fn grid(&self, reader: &Reader, unaries: ArrayD<f64>, path: &Path) -> Outcome<Model> {
        let in_file = |cause| format!("{}: {cause}", path.display());
        let is_plain = self.mask.is_none()
            && self.neighbours.is_none()
            && self.weights.is_empty()
            && self.table_path().is_none();
        if let Some(doubt) = channels_first_doubt(unaries.shape()).filter(|_| is_plain) {
            tell("warning", in_file(format!("{doubt}; if they are meant so, pass --neighbours")));
        }
        let variables: usize = unaries.shape().iter().rev().skip(1).product();
        if variables > self.max_variables {
            return Err(in_file(format!(
                "{variables} variables are past the limit of {}; --max-variables raises it",
                self.max_variables
            ))
            .into());
        }
        let builder = match &self.mask {
            None => ModelBuilder::grid(unaries.view()),
            Some(path) => {
                ModelBuilder::masked_grid(unaries.view(), read_mask(reader, path, unaries.shape())?.view())
            }
        };
        let mut builder = builder.map_err(|cause| in_file(cause.to_string()))?;
        let table = self.read_table(unaries.shape()[unaries.ndim() - 1])?;
        let neighbours = self.neighbours.unwrap_or(2 * (unaries.ndim() - 1));
        drop(unaries);
        if let [only] = &self.weights[..]
            && !only.exists()
            && only.to_string_lossy().parse::<f64>().is_ok()
        {
            return Err(
                format!("--weights takes files; for one number, pass --weight {}", only.display()).into()
            );
        }
        let arrays = self.weights.iter().map(|path| reader.array(path)).collect::<Result<Vec<_>, _>>()?;
        let views: Vec<_> = arrays.iter().map(|array| array.view()).collect();
        let weights = if views.is_empty() {
            GridWeights::Uniform(self.weight.unwrap_or(1.0))
        } else {
            GridWeights::PerAxis(&views)
        };
        Ok(builder
            .add_grid_neighbours(neighbours, self.edge_costs(table.as_ref()), weights)
            .and_then(|()| builder.build())
            .map_err(|cause| in_file(cause.to_string()))?)
    }
}

/// The mask for unary costs of this shape.
fn read_mask(reader: &Reader, path: &Path, unaries: &[usize]) -> Outcome<ArrayD<bool>> {
    let (mask, shape) = (reader.array(path)?, &unaries[..unaries.len().saturating_sub(1)]);
    if mask.shape() != shape {
        return Err(
            format!("{}: the mask has shape {:?}, not {shape:?}", path.display(), mask.shape()).into()
        );
    } else if mask.iter().any(|value| value.is_nan()) {
        return Err(format!("{}: the mask holds NaN", path.display()).into());
    }
    Ok(mask.mapv(|value| value != 0.0))
}
