//! Grids that several processes share, with threads in their place.

use fastrand::Rng;
use mrf_bounds::{Certificate, EdgeMessages, Exchange, Pairwise, Shifted, Slab};
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use mrf_testkit::{lp_optimum, on_threads};
use ndarray::{ArrayD, Axis, IxDyn};
use solvers::{Settings, Status, distributed};
use std::ops::{ControlFlow, Range};

struct Grid {
    unaries: ArrayD<f64>,
    costs: Costs<'static>,
}

impl Grid {
    fn new(seed: u64, shape: &[usize], costs: Costs<'static>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let cost =
            |at: IxDyn| if at[shape.len() - 1] > 0 && rng.u8(..9) == 0 { f64::INFINITY } else { rng.f64() };
        Self { unaries: ArrayD::from_shape_fn(shape, cost), costs }
    }

    fn model(&self, slices: Range<usize>) -> Model {
        let mut builder = ModelBuilder::grid(self.unaries.slice_axis(Axis(0), slices.into())).unwrap();
        builder
            .add_grid_edges(
                self.costs,
                GridWeights::Uniform(if self.costs == Costs::POTTS { 0.3 } else { 0.1 }),
            )
            .unwrap();
        builder.build().unwrap()
    }

    fn on_slabs<T: Send>(&self, ranks: usize, work: impl Fn(usize, &Pairwise<'_>) -> T + Sync) -> Vec<T> {
        let shape = self.unaries.shape();
        on_threads(ranks, |board| {
            let rank = board.rank();
            let slab = Slab::new(board, shape[0], shape[1..shape.len() - 1].iter().product()).unwrap();
            let model = self.model(slab.held_slices());
            work(rank, &Pairwise::new(&model).unwrap().within(slab).unwrap())
        })
    }
}

#[test]
fn bounds_enclose_the_optimum_wherever_the_run_stops() {
    let kinds = [Costs::POTTS, Costs::Linear { truncation: 2.5 }, Costs::Quadratic { truncation: 5.0 }];
    let shapes: [&[usize]; 4] = [&[9, 5, 5], &[8, 3, 2, 4], &[11, 4, 2], &[13, 3]];
    for (seed, (shape, costs)) in
        shapes.iter().flat_map(|shape| kinds.map(|costs| (shape, costs))).enumerate()
    {
        let grid = Grid::new(seed as u64, shape, costs);
        let whole = grid.model(0..shape[0]);
        let optimum = lp_optimum(&whole);
        for (ranks, iterations) in (1..=4).flat_map(|ranks| [0, 2, 9, u64::MAX].map(|limit| (ranks, limit))) {
            let settings = Settings::default().threads(1).gap(1e-5).max_iterations(iterations);
            let parts = grid.on_slabs(ranks, |_, pairwise| {
                let solution =
                    distributed::solve(pairwise, &settings, None, None, |_| ControlFlow::Continue(()))
                        .unwrap();
                let claims =
                    (solution.status(), solution.lower_bound(), solution.lp_upper_bound(), solution.energy());
                (claims, solution.labels().unwrap()[pairwise.slab().own()].to_vec())
            });
            let (claims, labels): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
            let (status, lower, upper, energy) = claims[0];
            assert!(claims.iter().all(|own| *own == claims[0]));
            assert!(
                lower <= optimum + 1e-9 && optimum - 1e-9 <= upper,
                "{seed} on {ranks}: {lower} {optimum} {upper}"
            );
            assert!(iterations < u64::MAX || status == Status::Converged, "{seed} on {ranks}: {claims:?}");
            assert_eq!(whole.energy(&labels.concat()).unwrap(), energy);
        }
    }
}

#[test]
fn one_process_stops_or_fails_them_all() {
    let grid = Grid::new(0, &[30, 30, 6], Costs::POTTS);
    let stopped = grid.on_slabs(3, |rank, pairwise| {
        let observer = |_: &solvers::Progress<'_>| {
            if rank == 1 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        distributed::solve(pairwise, &Settings::default().gap(0.0), None, None, observer).unwrap().status()
    });
    assert_eq!(stopped, [Status::Interrupted; 3]);
    let errors = grid.on_slabs(3, |rank, pairwise| {
        let settings = Settings::default().max_memory(if rank == 2 { 10 } else { usize::MAX });
        distributed::solve(pairwise, &settings, None, None, |_| ControlFlow::Continue(()))
            .unwrap_err()
            .to_string()
    });
    assert!(errors.iter().all(|error| error.contains("may take only 10")));
}

/// The same message on every edge.
#[derive(Debug)]
struct Slope(f64);

impl EdgeMessages for Slope {
    fn read(&self, _: usize, row: &mut [f64]) {
        row.iter_mut().enumerate().for_each(|(label, value)| *value = self.0 * label as f64);
    }
}

#[test]
fn the_core_makes_no_claim_from_slabs_that_disagree() {
    for differ in [false, true] {
        let claims = Grid::new(1, &[6, 4, 3], Costs::POTTS).on_slabs(2, |rank, pairwise| {
            let (shifted, own) = (Shifted::unchanged(pairwise.model()), rank * usize::from(differ));
            let mut certificate = Certificate::for_slab(&shifted, pairwise);
            let label = |variable| if pairwise.unary(variable)[own].is_finite() { own } else { 0 };
            certificate.offer_edge_messages(pairwise, &Slope(0.1 * own as f64));
            certificate.offer_labels((0..pairwise.edges().variables()).map(label).collect::<Vec<_>>());
            certificate.offer_sparse_point(
                pairwise,
                &pairwise.project_nodes(|variable| [(label(variable), 1.0)].into_iter()).unwrap(),
            );
            certificate.claims()
        });
        assert!(claims.iter().all(
            |claims| [claims.lower, claims.projected, claims.energy].map(f64::is_finite) == [!differ; 3]
        ));
    }
}
