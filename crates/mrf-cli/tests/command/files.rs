//! Names, objectives, limits on the total, and arrays.

use crate::Folder;
use serde_json::{Value, json};
use std::fs;

#[test]
fn a_maximum_is_reported_in_the_users_terms() {
    let text =
        "{{p >-9.0} {tea [green black] cup [small big]} {{[] [-3]} {[tea] [0 1]} {[tea cup] [1 0 -4 2.5]}}}";
    let folder = Folder::with(&[("m.cfn", text), ("e", "1 cup small")]);
    folder.text("convert m.cfn m.mrf");
    let report = folder.json("solve m.mrf --output x.json");
    assert_eq!(report["assignment"], json!({ "tea": "black", "cup": "big" }));
    assert_eq!(
        [&report["objective"], &report["value"], &report["energy"]],
        [&json!("maximize"), &json!(0.5), &json!(-0.5)]
    );
    assert_eq!(folder.json("eval m.cfn x.json")["value"], 0.5);
    let plain = folder.text("solve m.cfn --evidence e");
    assert!(plain.contains("tea=green cup=small") && plain.contains("-2 (higher is better"), "{plain}");
}

#[test]
fn a_limit_on_the_total_means_the_same_to_every_command() {
    let unequal = |a: usize, b: usize| format!("2 {a} {b} 1 2 0 1 0 1 0 0 ");
    let triangles: String =
        [0, 3].map(|v| unequal(v, v + 1) + &unequal(v + 1, v + 2) + &unequal(v, v + 2)).concat();
    let header = |limit: usize| format!("w 6 2 6 {limit} 2 2 2 2 2 2 {triangles}");
    let folder = Folder::with(&[
        ("unary.wcsp", "w 6 1 2 7 1 1 1 1 1 1 1 0 3 0 1 1 4 0"),
        ("unary.cfn", "{{p <7} [1 1 1 1 1 1] {{[0] [3]} {[1] [4]}}}"),
        ("none.wcsp", &header(2)),
        ("some.wcsp", &header(3)),
        ("x", "0 0 0 0 0 0"),
    ]);
    for name in ["unary.wcsp", "unary.cfn", "none.wcsp"] {
        for command in ["solve", "solve --exact", "solve --tighten", "marginals", "marginals --method trw"] {
            let report = folder.json(&format!("{command} {name}"));
            assert!(report["status"] == "infeasible" && report["labels_optimal"] != true, "{command} {name}");
        }
        assert_eq!(folder.json(&format!("eval {name} x"))["energy"], Value::Null);
    }
    // Each triangle has six labellings of cost 1, and the other two cost 3.
    let log_z = folder.json("marginals some.wcsp")["log_z"].as_f64().unwrap();
    assert!((log_z - (36f64.ln() - 2.0)).abs() < 1e-12);
}

#[test]
fn one_large_table_on_many_edges_stops_at_its_time_limit() {
    let edges: String = (2..20).map(|v| format!("2 0 {v} 1 -1 2 1 {v} 1 -1 ")).collect();
    let text = format!("w 20 2000 37 9999 {} -2 0 1 1 1 0 1 0 {edges}", "2000 ".repeat(20));
    assert_eq!(
        Folder::with(&[("m.wcsp", &text)]).json("solve m.wcsp --time-limit 0")["status"],
        "time_limit"
    );
}

#[test]
fn marginals_are_not_padded_to_gigabytes() {
    let folder = Folder::with(&[("m.uai", &format!("MARKOV 20001 100000 {}0", "1 ".repeat(20000)))]);
    assert!(folder.refusal("marginals m.uai -o r.npy").contains("padded to 100000 labels"));
}

fn save_array(folder: &Folder, name: &str, kind: &str, is_fortran: bool, shape: &str, data: Vec<u8>) {
    let order = if is_fortran { "True" } else { "False" };
    let header = format!("{{'descr': '{kind}', 'fortran_order': {order}, 'shape': {shape}, }}\n");
    let bytes =
        [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), &data].concat();
    fs::write(folder.path(name), bytes).unwrap();
}

#[test]
fn grids_and_labels_from_arrays() {
    let folder = Folder::with(&[
        ("x.txt", "0.0e+00 1.0e+00 1.0e+00\n1.0e+00 0.0e+00 0.0e+00\n"),
        ("tall.txt", "0 1\n1 1\n0 0\n"),
    ]);
    // The cost of label l at (y, x) is y + 2 x + 6 l.
    save_array(&folder, "f.npy", ">i2", true, "(2, 3, 2)", (0..12i16).flat_map(i16::to_be_bytes).collect());
    let by_rows = (0..12).map(|at| (at / 6 + 2 * (at / 2 % 3) + 6 * (at % 2)) as f32);
    save_array(&folder, "c.npy", "<f4", false, "(2, 3, 2)", by_rows.flat_map(f32::to_le_bytes).collect());
    save_array(&folder, "down.npy", "|u1", false, "(1, 3)", vec![1, 2, 4]);
    save_array(&folder, "across.npy", "|u1", false, "(2, 2)", vec![8, 100, 16, 100]);
    let labels = [0u8, 1, 1, 1, 0, 0];
    save_array(&folder, "bool.npy", "|b1", false, "(2, 3)", labels.to_vec());
    save_array(
        &folder,
        "big.npy",
        ">f8",
        false,
        "(2, 3)",
        labels.into_iter().flat_map(|label| f64::from(label).to_be_bytes()).collect(),
    );
    save_array(&folder, "tall.npy", "|u1", false, "(3, 2)", labels.to_vec());
    for costs in ["f.npy", "c.npy"] {
        for labels in ["x.txt", "bool.npy", "big.npy"] {
            assert_eq!(
                folder.json(&format!("eval {costs} {labels} --pairwise potts --weights down.npy across.npy"))
                    ["energy"],
                33.0 + 31.0
            );
        }
    }
    assert_eq!(folder.json("eval c.npy x.txt --pairwise quadratic:0.5 --weight 4")["energy"], 33.0 + 10.0);
    assert_eq!(folder.json("solve f.npy --pairwise linear")["energy"], 15.0);
    for labels in ["tall.npy", "tall.txt"] {
        assert!(folder.refusal(&format!("eval c.npy {labels} --pairwise potts")).contains("shape [3, 2]"));
    }
    let labels_count = folder.json("info c.npy --pairwise potts")["max_labels"].as_u64().unwrap() as usize;
    let table = |size: usize| (0..size * size).map(|at| u8::from(at / size != at % size) * 4).collect();
    save_array(
        &folder,
        "table.npy",
        "|u1",
        false,
        &format!("({labels_count}, {labels_count})"),
        table(labels_count),
    );
    save_array(&folder, "wide.npy", "|u1", false, "(9, 9)", table(9));
    for flags in ["", "--neighbours 8"] {
        let energy = |costs: &str| {
            folder.json(&format!("eval c.npy x.txt --pairwise {costs} {flags}"))["energy"].clone()
        };
        assert_eq!(energy("table.npy"), energy("potts --weight 4"));
    }
    assert_eq!(folder.json("info c.npy --pairwise table.npy --neighbours 8")["factors"], 11);
    assert!(
        folder.refusal("solve c.npy --pairwise wide.npy").contains("wide.npy: the table has shape [9, 9]")
    );
    assert!(folder.refusal("solve c.npy --pairwise table.npy -o table.npy").contains("also reads"));
    folder.text("solve c.npy --pairwise table.npy --weight -3 --exact -o best.npy");
    let started =
        folder.json("solve c.npy --pairwise table.npy --weight -3 --warm-start best.npy --max-iterations 0");
    assert_eq!(
        started["energy"],
        folder.json("eval c.npy best.npy --pairwise table.npy --weight -3")["energy"]
    );
    assert!(folder.refusal("solve c.npy").contains("--pairwise"));
    assert!(folder.refusal("solve c.npy --pairwise potts --weights across.npy down.npy").contains("shape"));
}

#[test]
fn evidence_and_marginals_speak_in_names() {
    let model = r#"{"problem": {"name": "meal", "mustbe": "<100"},
        "variables": {"wine": ["white", "red"], "dessert": ["cake", "fruit"]},
        "functions": {"pair": {"scope": ["wine", "dessert"], "costs": [0, 0, 0, "inf"]}}}"#;
    let folder = Folder::with(&[("m.cfn", model)]);
    for evidence in ["wine=red", "0=1\nwine=red", "1 wine red"] {
        fs::write(folder.path("e"), evidence).unwrap();
        let report = folder.text("marginals m.cfn --evidence e");
        assert!(report.contains("wine    white=0.0000 red=1.0000\n"), "{report}");
        assert!(report.contains("dessert cake=1.0000 fruit=0.0000\n"), "{report}");
    }
    for (evidence, cause) in [
        ("vine=red", r#"there is no variable "vine""#),
        ("1 wine rose", r#"variable wine has no label "rose"; it has ["white", "red"]"#),
        ("wine=red wine=white", "variable wine is observed as both red and white"),
        ("wine=red dessert", "expected variable=label"),
    ] {
        fs::write(folder.path("e"), evidence).unwrap();
        let refusal = folder.refusal("solve m.cfn --evidence e");
        assert!(refusal.contains(cause), "{refusal}");
    }
}
