//! Every example runs, and shows what it claims.

use std::process::Command;

fn run(binary: &str, arguments: &[&str]) -> (String, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new(binary).args(arguments).current_dir(folder.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    (String::from_utf8(output.stdout).unwrap(), folder)
}

fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn the_excess_grows_tenfold_with_the_infinity() {
    let (text, _) = run(env!("CARGO_BIN_EXE_infinities"), &["plot.svg", "8", "24"]);
    let ratios: Vec<f64> = text.lines().flat_map(|line| numbers(line.split(':').nth(1).unwrap())).collect();
    assert!(ratios.len() >= 9 && ratios.iter().all(|ratio| (8.0..12.0).contains(ratio)), "{text}");
}

#[test]
fn the_first_experiment_draws_every_solver() {
    let (_, folder) = run(env!("CARGO_BIN_EXE_convergence"), &["plot.svg", "0.1", "12"]);
    let svg = std::fs::read_to_string(folder.path().join("plot.svg")).unwrap();
    assert!(
        ["fpd", "adsal", "sg-ave", "sg-wei", "auto", "best labelling"].iter().all(|name| svg.contains(name))
    );
}

#[test]
fn stereo_finds_the_square_and_the_wall() {
    let (_, folder) = run(env!("CARGO_BIN_EXE_stereo"), &[]);
    let picture = image::open(folder.path().join("disparity.png")).unwrap().to_luma8();
    assert_eq!([picture[(80, 60)].0[0], picture[(130, 10)].0[0]], [9 * 17, 3 * 17]);
}

#[test]
fn a_users_solver_gets_close_bounds() {
    let (text, _) = run(env!("CARGO_BIN_EXE_own_solver"), &[]);
    let bounds = numbers(text.lines().last().unwrap());
    assert!(bounds[0] <= bounds[1] && bounds[1] <= 1.02 * bounds[0], "{text}");
}

#[test]
fn small_examples() {
    assert!(run(env!("CARGO_BIN_EXE_blending"), &[]).0.ends_with("y block 0 is infeasible\n"));
    assert!(run(env!("CARGO_BIN_EXE_earth_mover"), &[]).0.starts_with("distance 1.500"));
}
