//! The values of single flags.

use mrflp::Costs;
use mrflp::mrf_core::plumbing::NAMED;
use std::path::PathBuf;
use std::time::Duration;

/// The cost function of a grid's edges.
#[derive(Clone)]
pub enum Pairwise {
    Named(Costs<'static>),
    /// The file of a table.
    Table(PathBuf),
}

pub(super) fn non_negative(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|value| (0.0..f64::INFINITY).contains(value))
        .ok_or("it must be a finite number, 0 or more")
}

pub(super) fn positive(text: &str) -> Result<f64, &'static str> {
    non_negative(text).ok().filter(|&value| value > 0.0).ok_or("it must be a finite number above 0")
}

pub(super) fn pairwise(text: &str) -> Result<Pairwise, String> {
    if text.to_ascii_lowercase().contains(".npy") {
        return Ok(Pairwise::Table(text.into()));
    }
    let (name, given) = text.split_once(':').map_or((text, None), |(name, rest)| (name, Some(rest)));
    let parse = || {
        let named = NAMED.iter().find(|named| named.name.eq_ignore_ascii_case(name))?;
        let parameters: Vec<f64> = match given {
            Some(list) => list.split(',').map(|word| non_negative(word).ok()).collect::<Option<_>>()?,
            None => named.defaults.to_vec(),
        };
        (parameters.len() == named.defaults.len()).then(|| Pairwise::Named((named.make)(&parameters)))
    };
    let names = NAMED.iter().map(|named| named.name).collect::<Vec<_>>().join(", ");
    parse().ok_or_else(|| {
        format!("it must be one of {names}, or a table as .npy. A truncation of 0 or more may follow, as in linear:3")
    })
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    non_negative(text).map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// A number, or one with K, M, G or T for a power of 1000.
pub(super) fn bytes(text: &str) -> Result<usize, String> {
    let text = text.trim_end_matches(['B', 'b']).to_ascii_uppercase();
    let scaled =
        (1..).zip(['K', 'M', 'G', 'T']).find_map(|(power, unit)| Some((text.strip_suffix(unit)?, power)));
    let (number, power) = scaled.unwrap_or((&text, 0));
    let number =
        non_negative(number.trim()).map_err(|_| "it must be a number of bytes, such as 2000000 or 1.5G")?;
    Ok((number * 1000f64.powi(power)) as usize)
}
