//! What every engine tells the driver after a step.

/// When an algorithm would like its point projected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Whenever the driver sees fit.
    Continue,
    /// Now.
    Ready,
    /// Not now, unless the run ends.
    Hold,
    /// A last time: more steps would gain nothing.
    Stalled,
}
