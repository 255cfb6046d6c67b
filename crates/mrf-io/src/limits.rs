//! Limits on what a file may make a reader allocate.

use mrf_core::ModelBuilder;

/// The largest model that a [`Reader`](crate::Reader) accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Variables. By default 2^27.
    pub variables: usize,
    /// Variables in one factor. By default 64.
    pub arity: usize,
    /// Labels and table entries in all; a structured factor counts the labels of its variables. By default
    /// 2^29. Beyond an eighth of this, a file must hold at least one byte for every 256 entries.
    pub entries: usize,
    /// Bytes of a file after decompression. By default 2^33.
    pub bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { variables: 1 << 27, arity: 64, entries: 1 << 29, bytes: (1usize << 31).saturating_mul(4) }
    }
}

/// What one file has left of the limits, and its variables.
pub(crate) struct Budget {
    limits: Limits,
    allowed: usize,
    spent: usize,
    pub(crate) sizes: Vec<usize>,
}

impl Budget {
    pub(crate) fn new(limits: Limits, file_bytes: usize) -> Self {
        let allowed = limits.entries.min((limits.entries / 8).saturating_add(file_bytes.saturating_mul(256)));
        Self { limits, allowed, spent: 0, sizes: Vec::new() }
    }

    pub(crate) fn check_variables(&self, count: usize) -> Result<(), String> {
        check(count, self.limits.variables, "variables", "--max-variables")
    }

    pub(crate) fn check_arity(&self, arity: usize) -> Result<(), String> {
        check(arity, self.limits.arity, "variables in one factor", "--max-arity")
    }

    pub(crate) fn spend(&mut self, entries: usize) -> Result<(), String> {
        self.spent = self.spent.saturating_add(entries);
        check(self.spent, self.allowed, "labels and table entries", "--max-entries")
    }

    /// Starts a model with these label counts.
    pub(crate) fn builder(&mut self, sizes: Vec<usize>) -> Result<ModelBuilder, String> {
        self.check_variables(sizes.len())?;
        sizes.iter().try_for_each(|&size| self.spend(size))?;
        self.sizes = sizes;
        ModelBuilder::new(&self.sizes).map_err(|error| error.to_string())
    }

    /// The label counts of a scope.
    pub(crate) fn shape(&self, scope: &[usize]) -> Result<Vec<usize>, String> {
        self.check_arity(scope.len())?;
        let missing = |variable| format!("there is no variable {variable} among {}", self.sizes.len());
        scope
            .iter()
            .map(|&variable| self.sizes.get(variable).copied().ok_or_else(|| missing(variable)))
            .collect()
    }

    /// Pays for a factor that stores no table of its own.
    pub(crate) fn spend_on_scope(&mut self, scope: &[usize]) -> Result<(), String> {
        self.spend(self.shape(scope)?.iter().sum())
    }
}

pub(crate) fn table_len(shape: &[usize]) -> usize {
    shape.iter().fold(1, |len, &size| len.saturating_mul(size))
}

pub(crate) fn check(count: usize, limit: usize, what: &str, flag: &str) -> Result<(), String> {
    if count <= limit {
        Ok(())
    } else {
        Err(format!("{count} {what} are past the limit of {limit}; {flag} raises it"))
    }
}
