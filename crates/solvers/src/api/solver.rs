//! The choice of algorithm.

use super::choices::choices;

choices! {
    /// An algorithm for the relaxation. [`Auto`](Self::Auto) is the one to use; the others serve for comparison.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    #[non_exhaustive]
    pub enum Solver {
        /// [`Trws`](Self::Trws) while it gains, then [`Pdhg`](Self::Pdhg) on a working set of labels and tuples
        /// with small reduced cost. Its duals are extended to the labels left out, and those that violate come back.
        /// A pairwise model with two labels is solved by one maximum flow instead. A large one with Potts, linear or
        /// quadratic costs keeps one message per edge, and adds momentum and graph-cut moves.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Auto).gap(1e-6))?;
        /// assert!(solution.gap() <= 1e-6);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        #[default]
        Auto = "auto",
        /// Restarted, reflected Halpern iteration of the step T of [`Fpd`](Self::Fpd), on the whole model:
        /// `z <- (k + 1) / (k + 2) (2 T(z) - z) + z_anchor / (k + 2)`. It restarts at T(z) when `|T(z) - z|` has fallen
        /// enough, and then moves the weight w towards the ratio of dual to primal distance travelled.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Pdhg).gap(1e-6))?;
        /// assert!(solution.gap() <= 1e-6);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Pdhg = "pdhg",
        /// The first-order primal-dual method of Chambolle and Pock, with `A mu = 0` the marginalisation rows:
        /// `mu' = project(mu - tau (c + A' nu))`, then `nu += sigma A (2 mu' - mu)`. Steps are `1 / (w column length)`
        /// and `w / row length`; node marginals are projected onto simplices and factor entries onto `mu >= 0`.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Fpd).gap(1e-4))?;
        /// assert!(solution.gap() <= 1e-4);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Fpd = "fpd",
        /// Subgradient ascent on the dual U of a decomposition into chains: `lambda += tau g`, with
        /// `tau = (P - U) / |g|^2` for the projected upper bound P, capped by a multiple of `1 / sqrt(k)`. The primal
        /// estimate is the mean of the chains' minimisers so far.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::SgAve).gap(1e-2))?;
        /// assert!(solution.gap() <= 1e-2);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        SgAve = "sg-ave",
        /// [`SgAve`](Self::SgAve), with the minimisers weighted by their steps: `sum tau_k x_k / sum tau_k`.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::SgWei).gap(1e-2))?;
        /// assert!(solution.gap() <= 1e-2);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        SgWei = "sg-wei",
        /// Nesterov's accelerated gradient ascent on the smoothed dual `U_rho`: `x = y + g / w` with a backtracked
        /// Lipschitz estimate w, `z += alpha g / gamma`, `y = alpha z + (1 - alpha) x`. The temperature falls as in
        /// [`Adsal`](Self::Adsal), and the primal estimate is the mean of the chains' Gibbs marginals. Pairwise only.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Nest).gap(1e-4))?;
        /// assert!(solution.gap() <= 1e-4);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Nest = "nest",
        /// Adaptive diminishing smoothing: [`Trws`](Self::Trws) with `-rho ln sum exp(-cost / rho)` for every minimum.
        /// After each projection rho falls, by at most half, towards `(P - U_rho) / (4 H)`, where P is the upper bound
        /// and H the chains' entropy. Each sweep starts from beyond the last one's messages. Pairwise only.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Adsal).gap(1e-4))?;
        /// assert!(solution.gap() <= 1e-4);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Adsal = "adsal",
        /// The proximal bundle method on U. Over cuts with subgradients `g_j` and errors `e_j` it minimises
        /// `sum xi_j e_j + |G|^2 / (2 w)` on the simplex, with `G = sum xi_j g_j`, tries `centre + G / w`, and moves
        /// there if U gains a tenth of what was predicted. The primal estimate is the xi-weighted mean of the
        /// minimisers.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Bundle).gap(1e-2))?;
        /// assert!(solution.gap() <= 1e-2);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Bundle = "bundle",
        /// AD3. Each edge minimises `<c + nu, q> + eta |marginals(q) - p|^2 / 2` over its simplex, by projected
        /// gradient; p becomes the mean of the edges' marginals; `nu += eta (marginals(q) - p)`. Pairwise only.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Admm).gap(1e-4))?;
        /// assert!(solution.gap() <= 1e-4);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Admm = "admm",
        /// The augmented Lagrangian of the dual, after Meshi and Globerson. Variables and edges each minimise over a
        /// copy of the messages, in closed form by trimming `max(w - level, 0)`; multipliers tie the copies together,
        /// and the trimmed mass is the primal estimate. Pairwise only.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let model = mrf_core::generate::random_grid(&[6, 6], 3, 1)?;
        /// let solution = solvers::solve(&model, &Settings::default().solver(Solver::Adlp).gap(1e-4))?;
        /// assert!(solution.gap() <= 1e-4);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Adlp = "adlp",
        /// Sequential tree-reweighted message passing (SRMP on larger factors). In order, and then backwards, each
        /// variable v collects `B = c_v + sum of min-marginals` and gives `B / max(factors behind, factors ahead)` to
        /// each factor ahead. The bound never falls, but can stall below the optimum.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let settings = Settings::default().solver(Solver::Trws).gap(1e-4);
        /// let chain = mrf_core::generate::random_grid(&[36], 3, 1)?;
        /// assert_eq!(solvers::solve(&chain, &settings)?.status(), solvers::Status::Converged);
        /// let grid = mrf_core::generate::random_grid(&[16, 16], 4, 0)?;
        /// assert_eq!(solvers::solve(&grid, &settings)?.status(), solvers::Status::Stalled);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Trws = "trws",
        /// MPLP++. For each edge, with `g = t_u + t_v + t_uv`: `t_u = min_b g / 2`, `t_v = min_a (g - t_u)`,
        /// `t_u = min_b (g - t_v)`. The bound never falls, but can stall below the optimum. Pairwise only.
        ///
        /// ```
        /// # use solvers::{Settings, Solver};
        /// let settings = Settings::default().solver(Solver::Mplp).gap(1e-4);
        /// let chain = mrf_core::generate::random_grid(&[36], 3, 1)?;
        /// assert_eq!(solvers::solve(&chain, &settings)?.status(), solvers::Status::Converged);
        /// let grid = mrf_core::generate::random_grid(&[16, 16], 4, 0)?;
        /// assert_eq!(solvers::solve(&grid, &settings)?.status(), solvers::Status::Stalled);
        /// # Ok::<(), solvers::Error>(())
        /// ```
        Mplp = "mplp",
    }
}

impl Solver {
    /// Whether it takes factors as large as the model's.
    #[doc(hidden)]
    pub fn takes(self, model: &mrf_core::Model) -> bool {
        !self.is_pairwise_only() || model.max_arity() <= 2
    }

    /// Whether the solver refuses factors over three or more variables.
    pub fn is_pairwise_only(self) -> bool {
        match self {
            Solver::Nest | Solver::Adsal | Solver::Admm | Solver::Adlp | Solver::Mplp => true,
            Solver::Auto
            | Solver::Pdhg
            | Solver::Fpd
            | Solver::SgAve
            | Solver::SgWei
            | Solver::Bundle
            | Solver::Trws => false,
        }
    }
}
