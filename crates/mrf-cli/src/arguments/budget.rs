//! The flags that say when a run ends.

use super::values::{bytes, non_negative, seconds};
use clap::Args;
use mrflp::Settings;
use std::time::Duration;

/// The gaps at which `solve` and `marginals` stop by default.
pub const SOLVE_GAP: f64 = 1e-4;
pub(crate) const MARGINALS_GAP: f64 = 1e-6;

// What every run takes. A doc comment would become the help of each command.
#[derive(Args)]
pub struct RunLimits {
    /// Stop after this time, not counting reading
    #[arg(long, value_name = "SECONDS", value_parser = seconds, allow_negative_numbers = true)]
    time_limit: Option<Duration>,
    /// What the solver may allocate; a phase that would not fit shrinks or is skipped [default: most of what is free]
    #[arg(long, value_name = "BYTES", value_parser = bytes, allow_negative_numbers = true)]
    pub max_memory: Option<usize>,
    /// Threads to use; results do not depend on it [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=4096))]
    pub threads: Option<u16>,
}

impl RunLimits {
    pub(crate) fn settings(&self) -> Settings {
        let settings = self.max_memory.into_iter().fold(Settings::default(), Settings::max_memory);
        settings
            .time_limit(self.time_limit.unwrap_or(Duration::MAX))
            .threads(self.threads.map_or(0, usize::from))
    }
}

// What a run takes that iterates to a gap.
#[derive(Args)]
pub struct Budget {
    /// Stop at this relative gap [default: 1e-4, or 1e-6 for marginals; 0 if only --abs-gap is given]
    #[arg(long, value_name = "X", value_parser = non_negative, allow_negative_numbers = true)]
    gap: Option<f64>,
    /// Stop when the bounds are this close
    #[arg(long, value_name = "X", value_parser = non_negative, allow_negative_numbers = true)]
    abs_gap: Option<f64>,
    /// Stop after this many iterations
    #[arg(long, value_name = "N")]
    max_iterations: Option<u64>,
    #[command(flatten)]
    pub limits: RunLimits,
}

impl Budget {
    pub(crate) fn limits_length(&self) -> bool {
        self.limits.time_limit.is_some() || self.max_iterations.is_some()
    }

    pub fn settings(&self, default_gap: f64) -> Settings {
        let mut settings = self.limits.settings();
        // A gap that is set must be met, even once the best labelling is proved.
        if self.gap.is_some() || self.abs_gap.is_some() || default_gap != SOLVE_GAP {
            let gap = self.gap.unwrap_or(if self.abs_gap.is_some() { 0.0 } else { default_gap });
            settings = settings.gap(gap).abs_gap(self.abs_gap.unwrap_or(0.0));
        }
        settings.max_iterations(self.max_iterations.unwrap_or(u64::MAX))
    }
}
