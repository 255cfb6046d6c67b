//! From bytes to a model, in any format.

use crate::error::Fault;
use crate::limits::Budget;
use crate::text::{self, Tokens};
use crate::{Error, Format, Limits, evidence, files, native, opengm, uai, wcsp};
use mrf_core::Model;
use std::io::Read;
use std::path::Path;

/// Reads models and evidence, and collects warnings.
///
/// ```
/// use mrf_io::{Format, Reader};
///
/// let mut reader = Reader::default().format(Format::Lg);
/// let model = reader.model_from(&b"MARKOV 1 2 1 1 0 2 -1.5 -inf 7"[..], "example")?;
/// assert_eq!(model.unaries(), [1.5, f64::INFINITY]);
/// assert_eq!(reader.warnings().len(), 1); // about the 7
/// # Ok::<(), mrf_io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Reader {
    format: Option<Format>,
    limits: Limits,
    warnings: Vec<String>,
}

impl Reader {
    /// Takes models to have this format, whatever their suffix.
    #[must_use]
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Replaces the default limits.
    #[must_use]
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// What was odd in the files so far.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Reads a model file.
    pub fn model(&mut self, path: impl AsRef<Path>) -> Result<Model, Error> {
        self.parse(files::load(path.as_ref(), self.limits.bytes)?, path.as_ref())
    }

    /// Reads a model from a stream. Errors use `name`, and so does the choice of format if none is set.
    pub fn model_from(&mut self, source: impl Read, name: impl AsRef<Path>) -> Result<Model, Error> {
        self.parse(files::load_from(source, name.as_ref(), self.limits.bytes)?, name.as_ref())
    }

    /// Conditions a model on a UAI evidence file, with or without a leading sample count of 1.
    pub fn evidence(&mut self, path: impl AsRef<Path>, model: &mut Model) -> Result<(), Error> {
        let path = path.as_ref();
        self.parse_text(&files::load(path, self.limits.bytes)?, path, |tokens| evidence::apply(tokens, model))
    }

    fn parse(&mut self, bytes: Vec<u8>, name: &Path) -> Result<Model, Error> {
        let magics = [
            (opengm::MAGIC, Format::Hdf5),
            (native::MODEL_MAGIC, Format::Native),
            (native::STATE_MAGIC, Format::Native),
        ];
        let by_magic =
            magics.into_iter().find(|(magic, _)| bytes.starts_with(magic)).map(|(_, format)| format);
        let budget = &mut Budget::new(self.limits, bytes.len());
        match self.format.or(by_magic).or(Format::of(name)) {
            Some(Format::Uai) => self.parse_text(&bytes, name, |tokens| uai::read(tokens, budget, false)),
            Some(Format::Lg) => self.parse_text(&bytes, name, |tokens| uai::read(tokens, budget, true)),
            Some(Format::Wcsp) => self.parse_text(&bytes, name, |tokens| wcsp::read(tokens, budget)),
            Some(Format::Hdf5) => {
                opengm::read(bytes, budget, self.limits.bytes).map_err(|fault| fault.at(name))
            }
            Some(Format::Native) => native::read_model(&bytes, budget).map_err(|fault| fault.at(name)),
            None => {
                Err(Fault::from("no suffix tells its format; pass --format with uai, lg, wcsp, h5 or mrf")
                    .at(name))
            }
        }
    }

    fn parse_text<T>(
        &mut self,
        bytes: &[u8],
        name: &Path,
        parse: impl FnOnce(&mut Tokens<'_>) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let text = text::decode(bytes);
        let mut tokens = Tokens::new(&text);
        let value = parse(&mut tokens).map_err(|fault| fault.at(name))?;
        self.warnings.extend(tokens.leftover().map(|fault| fault.at(name).to_string()));
        Ok(value)
    }
}
