//! Model formats and their suffixes.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

/// A format of model files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// UAI: weights that multiply. The cost is minus the natural logarithm.
    Uai,
    /// UAI with the natural logarithms of the weights.
    Lg,
    /// Weighted constraints, as toulbar2 reads them.
    Wcsp,
    /// OpenGM's HDF5 layout, taken as energies that add.
    Hdf5,
    /// mrflp's binary format.
    Native,
}

/// The first name of each format is the one shown.
const NAMES: [(&str, Format); 7] = [
    ("uai", Format::Uai),
    ("lg", Format::Lg),
    ("wcsp", Format::Wcsp),
    ("h5", Format::Hdf5),
    ("hdf5", Format::Hdf5),
    ("gm", Format::Hdf5),
    ("mrf", Format::Native),
];

impl Format {
    /// The format that a path's suffix names, in any letter case and before any `.gz` or `.xz`.
    pub fn of(path: impl AsRef<Path>) -> Option<Format> {
        suffix(path.as_ref()).parse().ok()
    }
}

/// A path without its compression suffix.
pub(crate) fn uncompressed(path: &Path) -> std::path::PathBuf {
    if ["gz", "xz"].contains(&extension(path).as_str()) { path.with_extension("") } else { path.to_owned() }
}

pub(crate) fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

/// The lower-case suffix that tells a file's content.
pub(crate) fn suffix(path: &Path) -> String {
    extension(&uncompressed(path))
}

impl FromStr for Format {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found
            .map(|&(_, format)| format)
            .ok_or_else(|| format!("format must be uai, lg, wcsp, h5 or mrf, not {name:?}"))
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(NAMES.iter().find(|(_, format)| format == self).map_or("", |(name, _)| name))
    }
}
