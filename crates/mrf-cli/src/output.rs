//! Result files, checked before the work begins.

use crate::Outcome;
use crate::arguments::Input;
use std::path::{Path, PathBuf};

/// Refuses paths that cannot be written, or that would overwrite the input or each other.
pub(crate) fn check_targets(input: &Input, targets: &[&Option<PathBuf>]) -> Outcome {
    let mut taken: Vec<PathBuf> = [&input.model]
        .into_iter()
        .chain(&input.evidence)
        .filter_map(|path| path.canonicalize().ok())
        .collect();
    for target in targets.iter().copied().flatten() {
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let folder =
            folder.canonicalize().map_err(|cause| format!("{}: its folder: {cause}", target.display()))?;
        let whole =
            target.canonicalize().unwrap_or_else(|_| folder.join(target.file_name().unwrap_or_default()));
        if whole.is_dir() {
            return Err(format!("{}: it is a folder", target.display()).into());
        } else if taken.contains(&whole) {
            return Err(format!("{}: the command also reads or writes it elsewhere", target.display()).into());
        }
        taken.push(whole);
    }
    Ok(())
}

/// The one of `suffixes` that a path has, in any letter case and before any `.gz` or `.xz`.
pub(crate) fn suffix_among(path: &Path, suffixes: &[&'static str]) -> Outcome<&'static str> {
    let name = path.to_string_lossy().to_ascii_lowercase();
    let name = name.strip_suffix(".gz").or(name.strip_suffix(".xz")).unwrap_or(&name);
    let found = suffixes.iter().find(|suffix| name.ends_with(&suffix.to_ascii_lowercase()));
    Ok(found
        .ok_or_else(|| format!("{}: the suffix must be one of {}", path.display(), suffixes.join(", ")))?)
}
