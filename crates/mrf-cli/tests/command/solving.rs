//! Reports, outputs and checkpoints.

use crate::{Folder, PAIR};
use serde_json::{Value, json};
use std::fs;
use std::io::Write;

const TRIANGLE: &str = "MARKOV 3 2 2 2 3 2 0 1 2 1 2 2 0 2 4 -1.5 0 0 -1.5 4 -1.5 0 0 -1.5 4 -1.5 0 0 -1.5";

#[test]
fn the_full_report_has_the_messages_of_its_bound() {
    let folder = Folder::with(&[("m.LG", "MARKOV 2 2 2 2 1 0 2 0 1 2 -1 -4 4 -5 -3 0 -2")]);
    let report = folder.json("solve m.LG --full");
    let m: Vec<f64> = serde_json::from_value(report["messages"].clone()).unwrap();
    let factor = [5.0 + m[0] + m[2], 3.0 + m[0] + m[3], m[1] + m[2], 2.0 + m[1] + m[3]];
    let bound =
        (1.0 - m[0]).min(4.0 - m[1]) + (-m[2]).min(-m[3]) + factor.into_iter().fold(f64::MAX, f64::min);
    assert!((0.0..1e-12).contains(&(bound - report["lower_bound"].as_f64().unwrap())) && bound > 3.99);
    assert_eq!(report["feasibility_error"], 0.0);
    assert!(folder.json("solve m.LG").get("messages").is_none());
}

#[test]
fn a_table_with_a_zero_and_one_of_zeros() {
    let folder = Folder::with(&[("m.uai", PAIR), ("zero.uai", &PAIR.replace("0 3 2 2", "0 0 0 0"))]);
    let report = folder.json("solve m.uai --full");
    assert_eq!(
        [&report["labels"], &report["energy"], &report["labels_optimal"]],
        [&json!([0, 1]), &json!(-3f64.ln()), &json!(true)]
    );
    assert_eq!(report["node_marginals"], json!([[1.0, 0.0], [0.0, 1.0]]));
    let report = folder.json("solve zero.uai");
    assert_eq!(
        [&report["status"], &report["labels"], &report["lp_upper_bound"]],
        [&json!("infeasible"), &Value::Null, &Value::Null]
    );
    assert!(
        (folder.json("marginals m.uai")["log_z_upper_bound"].as_f64().unwrap() - 7f64.ln()).abs() < 1e-12
    );
}

#[test]
fn the_plain_report_says_which_case_holds() {
    let folder = Folder::with(&[("t.LG", TRIANGLE)]);
    folder.text("generate random-grid --size 12x12 --output loose.mrf");
    assert!(folder.text("solve loose.mrf").contains("more iterations cannot help; --tighten, --exact"));
    assert!(folder.text("solve t.LG").contains("The labelling is optimal."));
    assert!(!folder.text("solve t.LG --effort 0").contains("loose"));
    assert_eq!(folder.json("solve t.LG --tighten")["clusters"], 1);
    assert!(folder.text("solve t.LG --exact").contains("The labelling is optimal."));
    assert!(folder.text("solve t.LG --solver sg-ave --max-iterations 1").contains("unfinished"));
    assert!(folder.text("marginals t.LG").contains("The marginals and ln Z are exact."));
    let report = folder.text("marginals t.LG --method trw");
    assert!(
        ["(trw, ", "ln Z estimate", "ln Z at least", "approximate"]
            .iter()
            .all(|words| report.contains(words))
    );
}

#[test]
fn factor_marginals_come_on_request() {
    let folder = Folder::with(&[("m.uai", PAIR)]);
    assert!(folder.json("marginals m.uai").get("factor_marginals").is_none());
    let tables = &folder.json("solve m.uai --factor-marginals")["factor_marginals"];
    assert_eq!(*tables, json!([{ "scope": [0, 1], "values": [0.0, 1.0, 0.0, 0.0] }]));
    let report = folder.json("marginals m.uai --factor-marginals");
    assert_eq!(report["method"], "exact");
    assert!((report["factor_marginals"][0]["values"][1].as_f64().unwrap() - 3.0 / 7.0).abs() < 1e-14);
}

#[test]
fn evidence_is_used_when_given_and_mentioned_when_not() {
    let folder = Folder::with(&[("m.uai", PAIR), ("m.uai.evid", "1 1 0")]);
    assert!(
        String::from_utf8(folder.run("solve m.uai").stderr)
            .unwrap()
            .contains("m.uai.evid lies beside the model")
    );
    assert_eq!(folder.json("solve m.uai --evidence m.uai.evid")["labels"], json!([1, 0]));
    let refusal = String::from_utf8(folder.run("solve m.uai --evidence 1=0").stderr).unwrap();
    assert!(refusal.contains("1=0: there is no such file; --evidence takes a file"), "{refusal}");
}

#[test]
fn outputs_go_by_their_suffix_and_evaluate_to_the_reported_energy() {
    let folder = Folder::with(&[]);
    folder.text("generate potts --size 6x5x2 --labels 3 -o a<b&.mrf");
    folder.text("convert a<b&.mrf m.LG.xz");
    assert_eq!(folder.json("info m.LG.xz")["factor_kinds"], json!({ "potts": 128 }));
    for name in ["x.mpe", "x.npy", "x.json"] {
        let report = folder.json(&format!("solve a<b&.mrf --output {name} --trace t.csv --plot p.svg"));
        assert_eq!(folder.json(&format!("eval m.LG.xz {name}"))["energy"], report["energy"]);
        assert_eq!(
            folder.read("t.csv").lines().last().unwrap().split(',').nth(2).unwrap(),
            report["lower_bound"].to_string()
        );
    }
    assert!(folder.read("p.svg").contains("a&lt;b&amp;.mrf"));
    folder.text("marginals m.LG.xz -o x.PR");
    assert!(folder.read("x.PR").starts_with("PR\n"));
}

#[test]
fn standard_input_needs_a_format() {
    let folder = Folder::with(&[]);
    for (line, code) in [("solve - --format UAI", 0), ("solve -", 1)] {
        let mut child = folder.start(line);
        child.stdin.take().unwrap().write_all(PAIR.as_bytes()).unwrap();
        assert_eq!(child.wait_with_output().unwrap().status.code(), Some(code));
    }
}

#[test]
fn bad_input_exits_with_1_and_bad_usage_with_2() {
    let folder = Folder::with(&[("m.uai", PAIR), ("bad.uai", "MARKOV\n2\nx y")]);
    let cases = [
        ("solve bad.uai", 1, "bad.uai, line 3: expected a label count"),
        ("solve none.uai", 1, "none.uai"),
        ("solve m.uai --output x.txt", 1, ".MPE"),
        ("solve m.uai --output none/x.MPE", 1, "its folder"),
        ("solve m.uai --checkpoint m.uai", 1, "also reads"),
        ("solve m.uai --resume m.uai", 1, "no mrflp checkpoint"),
        ("solve m.uai --gap -1", 2, "--gap"),
        ("solve m.uai --solver best", 2, "sg-ave"),
    ];
    for (line, code, expected) in cases {
        let output = folder.run(line);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(code), 0), "{line}");
        assert!(String::from_utf8(output.stderr).unwrap().contains(expected), "{line}");
    }
}

#[test]
fn a_killed_run_resumes_from_its_checkpoint() {
    let folder = Folder::with(&[]);
    let mut child = folder.start_endless(|line| folder.start(line));
    child.kill().unwrap();
    child.wait().unwrap();
    let (saved, resumed) =
        (folder.json("solve g.mrf --resume c --max-iterations 0"), folder.json("solve g.mrf --resume c"));
    assert!(
        saved["lower_bound"].as_f64() > folder.json("solve g.mrf --max-iterations 0")["lower_bound"].as_f64()
    );
    assert!(
        resumed["lower_bound"].as_f64() >= saved["lower_bound"].as_f64() && resumed["status"] == "converged"
    );
    folder.text("generate random-grid --size 40x40 --seed 1 -o other.mrf");
    assert!(
        String::from_utf8(folder.run("solve other.mrf --resume c").stderr).unwrap().contains("another model")
    );
}

#[cfg(unix)]
#[test]
fn ctrl_c_prints_the_best_answer_and_saves_it() {
    // In a script's background Ctrl-C is ignored, which a child inherits. A handler is reset in the child.
    let always = std::sync::Arc::new(true.into());
    signal_hook::flag::register_conditional_default(signal_hook::consts::SIGINT, always).unwrap();
    let folder = Folder::with(&[]);
    let child = folder.start_endless(|line| folder.start(line));
    folder.shell(&format!("kill -INT {}", child.id())).wait().unwrap();
    let output = child.wait_with_output().unwrap();
    let (report, resumed): (Value, _) = (
        serde_json::from_slice(&output.stdout).unwrap(),
        folder.json("solve g.mrf --resume c --max-iterations 0"),
    );
    assert_eq!((output.status.code(), &report["status"]), (Some(0), &json!("interrupted")));
    assert!(resumed["lower_bound"].as_f64() >= report["lower_bound"].as_f64());
    assert!(resumed["lp_upper_bound"].as_f64() <= report["lp_upper_bound"].as_f64());
}

#[test]
fn completions_know_the_flags() {
    assert!(Folder::with(&[]).text("completions bash").contains("--checkpoint"));
}

/// The README lies outside this crate, so a packaged copy has nothing to run here.
#[test]
fn the_readme_commands_run() {
    let Ok(readme) = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../README.md")) else {
        return;
    };
    let code =
        readme.split("```sh").skip(1).filter_map(|block| block.split("```").next()).flat_map(str::lines);
    let (folder, lines) =
        (Folder::with(&[]), code.filter_map(|line| line.split('#').next()?.strip_prefix("mrflp ")));
    fs::create_dir_all(folder.path("examples/models")).unwrap();
    let network = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/models/starter.bif");
    fs::copy(network, folder.path("examples/models/starter.bif")).unwrap();
    assert!(lines.map(|line| folder.text(line)).collect::<String>().contains("converged"));
}

#[test]
fn a_limit_on_memory_shows_in_both_reports() {
    let folder = Folder::with(&[]);
    folder.text("generate random-grid --size 20x20 --labels 8 --output g.mrf");
    assert_eq!(folder.json("solve g.mrf --max-memory 1.5GB")["notes"], json!([]));
    assert_eq!(folder.json("solve g.mrf --max-memory 300k")["status"], "stalled");
    assert!(folder.text("solve g.mrf --max-memory 300000").contains("To stay within 300000 bytes of memory"));
}

#[test]
fn reports_name_their_engines_and_give_reasons_on_request() {
    let folder = Folder::with(&[("pair.uai", PAIR)]);
    for (task, engine) in [("solve", "forest"), ("marginals", "forest")] {
        let report = folder.json(&format!("{task} pair.uai"));
        assert_eq!(report["engines"][0], engine);
        let reason = report["reasons"][0].as_str().unwrap();
        let plain = folder.text(&format!("{task} pair.uai"));
        assert!(plain.contains(&format!("engines         {engine}")) && !plain.contains(reason), "{plain}");
        assert!(folder.text(&format!("{task} pair.uai --explain")).contains(reason));
    }
    assert_eq!(folder.json("solve pair.uai --route block-ascent")["engines"][0], "block-ascent");
    assert!(folder.refusal("solve pair.uai --route grid-cut").contains("route grid-cut is closed"));
}

#[test]
fn verify_judges_a_certificate_and_names_what_it_cannot() {
    let folder =
        Folder::with(&[("m.LG", TRIANGLE), ("other.LG", &TRIANGLE.replace("-1.5", "-0.5")), ("m.uai", PAIR)]);
    let solved = folder.json("solve m.LG --exact --certificate c");
    let report = folder.json("verify m.LG --certificate c");
    assert_eq!([&report["verified"], &report["energy"]], [&json!(true), &solved["energy"]]);
    assert_eq!(report["unchecked"], json!(["energy_lower_bound", "labels_optimal"]));
    folder.text("solve m.LG --tighten --effort 0 --gap 1e-9 --certificate tight.xz");
    assert!(folder.json("verify m.LG --certificate tight.xz")["lower_bound"].as_f64().unwrap() > 1.4999);

    let failed = folder.run("verify other.LG --certificate c");
    assert_eq!(failed.status.code(), Some(1));
    assert!(String::from_utf8(failed.stdout).unwrap().starts_with("verified        no"));
    assert!(
        String::from_utf8(failed.stderr)
            .unwrap()
            .contains("c: energy: 1.5 is claimed, but the labelling costs 0.5")
    );
    assert!(
        folder.refusal("verify m.uai --certificate c").contains("c: the certificate is of another model")
    );
    assert!(
        folder
            .refusal("verify m.LG --certificate m.uai")
            .contains("m.uai: byte 0: this is not a certificate")
    );
    assert!(folder.refusal("solve m.LG --certificate m.LG").contains("also reads"));
}

#[test]
fn solvers_are_compared_in_a_table_a_trace_and_a_plot() {
    let triple = "MARKOV 3 2 2 2 1 3 0 1 2 8 1 2 3 4 5 6 7 8";
    let folder = Folder::with(&[("triple.uai", triple)]);
    folder.text("generate random-grid --size 8x8 --labels 3 -o m.mrf");
    let line = "compare m.mrf --solvers adsal,FPD,adsal --max-iterations 60";
    let report = folder.json(&format!("{line} --trace t.csv --plot p.svg"));
    let runs = report["runs"].as_array().unwrap();
    assert_eq!(runs.len(), 2);
    for (run, solver) in runs.iter().zip(["adsal", "fpd"]) {
        let alone = folder.json(&format!("solve m.mrf --solver {solver} --max-iterations 60 --effort 0"));
        for field in ["solver", "status", "lower_bound", "lp_upper_bound", "energy", "iterations"] {
            assert_eq!(run[field], alone[field]);
        }
        let trace = folder.read("t.csv");
        let rows: Vec<Vec<&str>> = trace
            .lines()
            .map(|row| row.split(',').collect())
            .filter(|row: &Vec<_>| row[0] == solver)
            .collect();
        let least = rows.iter().filter_map(|row| row[8].parse::<f64>().ok()).fold(f64::INFINITY, f64::min);
        assert_eq!(json!(least.min(run["energy"].as_f64().unwrap())), run["lp_upper_bound"]);
        assert!(folder.read("p.svg").contains(solver) && folder.text(line).contains(solver));
    }
    assert_eq!(folder.json("compare triple.uai --max-iterations 50")["runs"].as_array().unwrap().len(), 4);
    assert!(folder.refusal("compare triple.uai --solvers auto,nest").contains("nest takes no factor"));
    assert!(folder.refusal("compare m.mrf --plot p.png").contains("suffix"));
    assert_eq!(folder.run("compare m.mrf --solvers best").status.code(), Some(2));
}
