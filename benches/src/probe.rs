//! The measurements of the comparison that need the Rust API. Each prints one JSON object of seconds.
//!
//!     probe projection MODEL GAP | gradient MODEL | sweep MODEL THREADS | iteration MODEL | traffic MODEL
//!     probe dense MODEL | cut SIDE | machine THREADS | transport FILE.npy | read MODEL | slabs FILE.npy WEIGHT RANKS

use mrf_bounds::{Certificate, Pairwise, Shifted, Slab};
use mrf_dual::{Ascent, Direction, Graph};
use mrf_pairwise::{GridCut, ManyLabels};
use mrf_pdhg::DenseGrid;
use mrf_simd::fearless_simd::{f32x8, prelude::*};
use mrf_simd::{Level, dispatch};
use mrf_testkit::{Board, on_threads};
use mrflp::ndarray::{Array3, Axis};
use mrflp::{
    Costs, GridWeights, ModelBuilder, OptimizingProjection, Relaxation, Run, Settings, Solver, Step,
};
use rayon::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::hint::black_box;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;
use tree_dp::Decomposition;

#[global_allocator]
static ALLOCATOR: mrf_alloc::HugePages = mrf_alloc::HugePages;

type Outcome = Result<Value, Box<dyn std::error::Error + Send + Sync>>;

fn median_seconds<T>(runs: usize, mut work: impl FnMut() -> T) -> f64 {
    let mut time = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64()
    };
    let mut times: Vec<f64> = (0..runs).map(&mut time).collect();
    times.sort_by(f64::total_cmp);
    times[runs / 2]
}

/// Times a solve, and then replays it, timing both projections of its best point whenever it projects.
fn projection(path: &str, gap: f64) -> Outcome {
    let (model, settings) = (mrflp::io::read(path)?, Settings::default().gap(gap).threads(1));
    let (relaxation, solve) = (Relaxation::new(&model)?, mrflp::solve(&model, &settings)?.seconds());
    let (mut last, mut dual, mut primal) = (None, 0.0, 0.0);
    let observer = |progress: &mrflp::Progress<'_>| {
        let bounds = *progress.bounds();
        if last.replace(bounds) != Some(bounds)
            && bounds.lower.is_finite()
            && let Some(mut state) = progress.state()
        {
            dual += median_seconds(1, || relaxation.dual().complete(&state.messages));
            if bounds.projected.is_finite() {
                primal += median_seconds(1, || relaxation.primal().project(&mut state.node_marginals));
            }
        }
        ControlFlow::Continue(())
    };
    Run::new(&model, &settings.clone().resumable(true)).observer(observer).solve()?;
    Ok(json!({ "solve": solve, "dual": dual, "primal": primal }))
}

/// One smoothed gradient; the projection of a solver's point; and that of marginals with no zero in them.
fn gradient(path: &str) -> Outcome {
    let model = mrflp::io::read(path)?;
    let (relaxation, graph, mut state) = (
        Relaxation::new(&model)?,
        Graph::new(&model)?,
        mrflp::solve(&model, &Settings::default())?.into_state(),
    );
    let chains = Decomposition::chains(&graph);
    let (lambda, mut values) =
        (chains.from_messages(&state.messages, Direction::Backward), vec![0.0; chains.dimension()]);
    let gradient =
        median_seconds(9, || (chains.smooth(&lambda, 0.01, &mut values), chains.center(&mut values)));
    chains.smooth(&lambda, 1.0, &mut values);
    let mut dense = chains.center(&mut values);
    let [warm, dense] = [&mut state.node_marginals, &mut dense]
        .map(|point| median_seconds(9, || relaxation.primal().project(point)));
    Ok(json!({ "gradient": gradient, "warm": warm, "dense": dense }))
}

/// One iteration of block ascent.
fn sweep(path: &str) -> Outcome {
    let model = mrflp::io::read(path)?;
    let graph = Graph::new(&model)?;
    let mut messages = graph.zero_messages();
    let seconds = median_seconds(9, || {
        [Direction::Forward, Direction::Backward]
            .map(|way| graph.ascend(&mut messages, way, Ascent::default()))
    });
    Ok(json!({ "seconds": seconds, "factors": model.factor_count() }))
}

/// One primal-dual iteration on the whole model: the median stretch between two reports without a projection.
fn iteration(path: &str) -> Outcome {
    let (model, settings) =
        (mrflp::io::read(path)?, Settings::default().solver(Solver::Pdhg).max_iterations(400).threads(1));
    let mut reports = Vec::new();
    let observer = |progress: &mrflp::Progress<'_>| {
        reports.push((progress.seconds(), progress.iterations() as f64, *progress.bounds()));
        ControlFlow::Continue(())
    };
    Run::new(&model, &settings).observer(observer).solve()?;
    let stretches = reports.windows(2).filter(|pair| pair[0].2 == pair[1].2);
    let mut times: Vec<f64> =
        stretches.map(|pair| (pair[1].0 - pair[0].0) / (pair[1].1 - pair[0].1)).collect();
    times.sort_by(f64::total_cmp);
    Ok(json!({ "seconds": times.get(times.len() / 2) }))
}

/// The median bytes per second of each phase of the engine for many labels, until its first primal-dual round ends.
fn traffic(path: &str) -> Outcome {
    let (model, budget) = (mrflp::io::read(path)?, Default::default());
    let (shifted, pairwise) =
        (Shifted::unchanged(&model), Pairwise::new(&model).map_err(|why| format!("{why:?}"))?);
    let (mut certificate, mut rates) = (Certificate::new(&shifted), BTreeMap::<_, Vec<f64>>::new());
    let mut engine = ManyLabels::new(&pairwise, None, &budget, &mut certificate);
    while rates.get("primal_dual").is_none_or(|rates| rates.len() < 3) {
        let (next, start) = (engine.next_traffic(), Instant::now());
        let advance = engine.step(0.0);
        if let Some((phase, bytes)) = next {
            rates.entry(phase).or_default().push(bytes as f64 / start.elapsed().as_secs_f64());
        }
        match advance {
            Step::Ready => engine.offer(&mut certificate, false),
            Step::Stalled => break,
            _ => {}
        }
    }
    rates.values_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
    Ok(rates.into_iter().map(|(phase, rates)| (phase, rates[rates.len() / 2])).collect())
}

/// One iteration of the primal-dual method on a whole grid.
fn dense(path: &str) -> Outcome {
    let model = mrflp::io::read(path)?;
    let graph = Graph::new(&model)?;
    let mut method = DenseGrid::new(&graph, &graph.zero_messages()).ok_or("it is no such grid")?;
    let seconds = median_seconds(15, || method.step(usize::MAX));
    Ok(json!({ "seconds": 15.0 * seconds / method.iterations() as f64 }))
}

/// The passes around the flow of a square image with two labels.
fn cut(side: usize) -> Outcome {
    let model = mrflp::generate::segmentation_grid(&[side, side], 2, Costs::POTTS, 0)?;
    let (shifted, pairwise) =
        (Shifted::unchanged(&model), Pairwise::new(&model).map_err(|why| format!("{why:?}"))?);
    let (mut certificate, labels) = (Certificate::new(&shifted), vec![0; side * side]);
    let cut = GridCut::new(&pairwise, false, None).ok_or("it is no such grid")?;
    Ok(json!({
        "edges": model.factor_count(),
        "load": median_seconds(9, || GridCut::new(&pairwise, false, None)),
        "bound": median_seconds(9, || certificate.offer_edge_messages(&pairwise, cut.messages())),
        "energy": median_seconds(9, || mrflp::mrf_core::plumbing::exact_energy(&model, &labels)),
    }))
}

/// Plain parallel loops: bytes per second of `a += b` beyond the caches, and `f32` operations per second.
fn machine() -> Value {
    const LEN: usize = 1 << 24;
    const STEPS: usize = 1 << 20;
    let (mut a, b) = (vec![1.0f64; LEN], vec![2.0f64; LEN]);
    let add = |(a, b): (&mut [f64], &[f64])| dispatch!(Level::new(), simd => mrf_simd::rows::add(simd, a, b));
    let stream = median_seconds(15, || a.par_chunks_mut(1 << 16).zip(b.par_chunks(1 << 16)).for_each(add));
    let multiply_add = |_| {
        dispatch!(Level::new(), simd => {
            let mut sums = black_box([f32x8::splat(simd, 1.0); 12]);
            let factor = black_box(f32x8::splat(simd, 0.5));
            for _ in 0..STEPS {
                for sum in &mut sums {
                    *sum = sum.mul_add(factor, factor);
                }
            }
            black_box(sums);
        });
    };
    let compute = median_seconds(15, || (0..16).into_par_iter().for_each(multiply_add));
    json!({ "bytes": (24 * LEN) as f64 / stream, "operations": (16 * STEPS * 12 * 16) as f64 / compute })
}

/// Problems of shape (n + 2, n): the costs, then the supply and the demand.
fn transport(path: &str) -> Outcome {
    let (problems, mut total): (Array3<f64>, _) = (ndarray_npy::read_npy(path)?, Ok(0.0));
    let (side, mut solver) = (problems.shape()[2], transport_lp::Transport::default());
    let flat = problems.as_slice().ok_or("the array is not in row-major order")?;
    let mut solve = |problem: &[f64]| {
        solver.solve(&problem[..side * side], &problem[side * side..][..side], &problem[side * side + side..])
    };
    let seconds = median_seconds(7, || total = flat.chunks_exact((side + 2) * side).map(&mut solve).sum());
    Ok(json!({ "seconds": seconds, "cost": total? }))
}

/// Solves a Potts volume on threads in place of ranks, and counts what one in the middle sends.
fn slabs(path: &str, weight: f64, ranks: usize) -> Outcome {
    let costs = mrflp::io::Reader::default().array(path)?;
    let shape = costs.shape();
    let on_rank = |board: Arc<Board>| -> Outcome {
        let slab =
            Slab::new(board.clone(), shape[0], shape[1] * shape[2]).ok_or("there are too many ranks")?;
        let mut builder = ModelBuilder::grid(costs.slice_axis(Axis(0), slab.held_slices().into()))?;
        builder.add_grid_edges(Costs::POTTS, GridWeights::Uniform(weight))?;
        let (model, settings) = (builder.build()?, Settings::default().threads(1));
        let pairwise =
            Pairwise::new(&model).ok().and_then(|all| all.within(slab)).ok_or("it is no such grid")?;
        let solution =
            solvers::distributed::solve(&pairwise, &settings, None, None, |_| ControlFlow::Continue(()))?;
        let [bytes, calls] = [&board.bytes, &board.calls].map(|count| count.load(Ordering::Relaxed));
        Ok(json!({ "iterations": solution.iterations(), "bytes": bytes, "calls": calls }))
    };
    on_threads(ranks, on_rank).swap_remove(ranks / 2)
}

fn main() -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let on = |threads: &str, work: &(dyn Fn() -> Outcome + Sync)| {
        rayon::ThreadPoolBuilder::new().num_threads(threads.parse()?).build()?.install(work)
    };
    let result = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["projection", path, gap] => projection(path, gap.parse()?),
        ["gradient", path] => on("1", &|| gradient(path)),
        ["sweep", path, threads] => on(threads, &|| sweep(path)),
        ["iteration", path] => iteration(path),
        ["dense", path] => on("1", &|| dense(path)),
        ["cut", side] => on("1", &|| cut(side.parse()?)),
        ["traffic", path] => on("1", &|| traffic(path)),
        ["machine", threads] => on(threads, &|| Ok(machine())),
        ["slabs", path, weight, ranks] => slabs(path, weight.parse()?, ranks.parse()?),
        ["transport", path] => transport(path),
        ["read", path] => Ok(json!({
            "factors": mrflp::io::read(path)?.factor_count(),
            "seconds": median_seconds(3, || mrflp::io::read(path)),
        })),
        _ => Err("unknown measurement; see the top of probe.rs".into()),
    };
    println!("{}", result?);
    Ok(())
}
