//! What each format means, as people save it, and how it fails.

use mrf_core::{Costs, Model, ModelBuilder, SolverState, generate};
use mrf_io::{Checkpoints, Format, Limits, Reader};
use mrf_testkit::{Kind, SHAPES, assert_close, energies, random_model, tuples};
use std::fs;
use std::path::{Path, PathBuf};

const INF: f64 = f64::INFINITY;
const UAI: &str = "MARKOV\n2\n2 3\n1\n2 1 0\n6\n1 2 3\n4 5 0.5\n";
const WCSP: &str = "toy 3 2 4 10\n2 2 2\n-2 0 1 1 2\n0 1 0\n1 1 10\n2 2 1 1 -1\n0 3 0\n1 2 0 1\n1 4\n";

fn parse(name: &str, text: impl AsRef<[u8]>) -> Result<Model, String> {
    Reader::default().model_from(text.as_ref(), name).map_err(|error| error.to_string())
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[test]
fn the_last_variable_of_a_written_scope_is_fastest() {
    let model = parse("m.uai", UAI).unwrap();
    for (labels, weight) in tuples(&[3, 2]).iter().zip([1.0, 2.0, 3.0, 4.0, 5.0, 0.5f64]) {
        assert_eq!(model.energy(&[labels[1], labels[0]]).unwrap(), -weight.ln());
    }
}

#[test]
fn seeded_models_survive_every_round_trip() {
    let folder = tempfile::tempdir().unwrap();
    let names = ["m.uai", "m.LG", "m.mrf", "m.UAI.GZ", "m.uai.lg.xz", "m.mrf.gz", "m.cfn", "m.LG.bz2"];
    for ((shape, kind), name) in SHAPES
        .into_iter()
        .flat_map(|shape| Kind::ALL.map(|kind| (shape, kind)))
        .flat_map(|pair| names.map(|name| (pair, name)))
    {
        let (model, path) = (random_model(shape, kind, 1), folder.path().join(name));
        if let Err(error) = mrf_io::write(&path, &model) {
            assert!(kind == Kind::Huge && error.to_string().contains(".LG"), "{error}");
            continue;
        }
        let read = mrf_io::read(&path).unwrap();
        assert!(!name.contains("mrf") || read == model);
        energies(&model)
            .iter()
            .step_by(7)
            .for_each(|(labels, energy)| assert_close(read.energy(labels).unwrap(), *energy, 1e-13));
    }
}

#[test]
fn a_failed_write_leaves_the_old_file() {
    let (folder, mut builder) = (tempfile::tempdir().unwrap(), ModelBuilder::new(&[2]).unwrap());
    builder.add_unary(0, &[1000.0, 1001.0]).unwrap();
    let path = folder.path().join("m.uai");
    fs::write(&path, "old").unwrap();
    assert!(
        mrf_io::write(&path, &builder.build().unwrap())
            .unwrap_err()
            .to_string()
            .contains("write an .LG file")
    );
    assert_eq!(
        (fs::read_to_string(&path).unwrap().as_str(), fs::read_dir(folder.path()).unwrap().count()),
        ("old", 1)
    );
}

#[test]
fn text_reads_the_same_however_it_was_saved() {
    for (name, text) in [("m.uai", UAI), ("m.WCSP", WCSP)] {
        let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
            format!("{mark}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
        };
        let variants = [
            format!("\u{feff}{text}").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            text.replace('\n', "\r\n").replace(' ', "\t").into_bytes(),
            text.replace('\n', "# caf\u{e9}\r").into_bytes(),
            text.replace(' ', "\u{a0}").to_lowercase().trim_end().as_bytes().to_vec(),
            [b"# caf\xe9\n", text.as_bytes(), b"\x1a"].concat(),
        ];
        variants.iter().for_each(|bytes| assert_eq!(parse(name, bytes), parse(name, text)));
    }
}

#[test]
fn extreme_entries() {
    let logs = parse("m.LG", "MARKOV 1 5 1 1 0 5 -inf -Infinity -INF -1e999 \u{2212}2").unwrap();
    assert_eq!(logs.unaries(), [INF, INF, INF, INF, 2.0]);
    let weights = parse("m.uai", "BAYES 1 3 1 1 0 3 1e-400 0.0E+00 2e400").unwrap();
    weights
        .unaries()
        .iter()
        .zip([400.0 * 10f64.ln(), INF, -400.0 * 10f64.ln() - 2f64.ln()])
        .for_each(|(&found, cost)| assert_close(found, cost, 1e-10));
    let potts = parse("m.LG", "MARKOV 2 9000 9000 1 2 0 1 -1 -3").unwrap();
    assert_eq!(potts.factor(0).costs(), Costs::Potts { equal: 0.0, unequal: 3.0 });
}

#[test]
fn errors_give_the_file_the_line_and_the_cause() {
    let cases = [
        (
            "m.uai",
            UAI.replace("0.5", "0,5"),
            "m.uai, line 8: factor 0: expected a table entry, found \"0,5\"; a comma",
        ),
        (
            "m.uai",
            UAI.replace("0.5", "-0.5"),
            "line 8: factor 0: the weight -0.5 is negative; if the file holds logarithms, pass --format lg",
        ),
        ("m.uai", UAI.replace("0.5", "nan"), "line 8: factor 0: the entry \"nan\""),
        ("m.LG", UAI.replace("0.5", "inf"), "line 8: factor 0: the entry \"inf\""),
        ("m.uai", UAI.replace("2 1 0", "2 1 2"), "line 5: factor 0: there is no variable 2"),
        ("m.uai", UAI.replace("2 1 0", "2 1 1"), "line 5: factor 0: it names variable 1 twice"),
        ("m.uai", UAI.replace("\n6", "\n5"), "line 6: factor 0: its table has 5 entries"),
        ("m.uai", UAI.replace("2 3\n", "0 3\n"), "line 3: variable 0: it has no labels"),
        ("m.uai", UAI.replace(" 0.5", "      "), "line 8: factor 0: the file ends"),
        ("m.uai", "MARKOV 99999999 2".into(), "should follow 99999999 times"),
        ("m.uai", "MARKOV 1 400000000 0".into(), "--max-entries"),
        ("m.uai", "MARKOV 2 9000 9000 1 2 0 1 81000000 1".into(), "should follow 81000000 times"),
        ("m.wcsp", "x 2 90000 1 9 90000 90000 2 0 1 0 1 0 0 1".into(), "--max-entries"),
        (
            "m.wcsp",
            WCSP.replace("1 1 -1", "1 -1 sregular"),
            "line 6: function 1: the keyword function \"sregular\"",
        ),
        ("m.wcsp", WCSP.replace("1 -1", "1 -2"), "line 6: function 1: there is no shared table 2"),
        ("m.wcsp", WCSP.replace("1 4", "2 4"), "line 9: function 3: label 2 is outside"),
        ("m.txt", UAI.into(), "--format"),
    ];
    for (name, text, expected) in cases {
        let error = parse(name, text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn limits_are_adjustable() {
    let edits: [fn(&mut Limits); 4] = [
        |limits| limits.variables = 1,
        |limits| limits.arity = 1,
        |limits| limits.entries = 10,
        |limits| limits.bytes = 9,
    ];
    for (edit, flag) in edits.iter().zip(["--max-variables", "--max-arity", "--max-entries", "--max-bytes"]) {
        let mut limits = Limits::default();
        edit(&mut limits);
        assert!(
            Reader::default()
                .limits(limits)
                .format(Format::Uai)
                .model_from(UAI.as_bytes(), "-")
                .unwrap_err()
                .to_string()
                .contains(flag)
        );
    }
}

#[test]
fn wcsp_with_a_shared_table() {
    let model = parse("m.wcsp", WCSP).unwrap();
    let table = [[1.0, 0.0], [1.0, INF]];
    for x in tuples(&[2, 2, 2]) {
        assert_eq!(
            model.energy(&x).unwrap(),
            table[x[0]][x[1]] + table[x[2]][x[1]] + 3.0 + 4.0 * x[2] as f64
        );
    }
    assert_eq!(model.energy_limit(), Some(10.0));
}

#[test]
fn opengm_function_types() {
    let model = mrf_io::read(fixture("opengm.h5")).unwrap();
    for x in tuples(&[2, 3, 4]) {
        let (distance, equal) =
            (|a: usize, b: usize| x[a].abs_diff(x[b]) as f64, [x[0] == x[1], x[0] == x[2], x[1] == x[2]]);
        let terms = [
            ((x[0] + 2 * x[1] + 6 * x[2]).pow(2) % 13) as f64,
            if x[..2] == [1, 1] { 7.0 } else { 0.5 },
            2.0 * distance(1, 2) + 3.0 * distance(0, 2).min(1.5),
            0.25 * distance(0, 1).powi(2) + 4.0 * distance(1, 2).powi(2).min(5.0),
            if equal[1] { 101.0 } else { 98.0 },
            if equal == [true; 3] {
                53.0
            } else {
                19.0 + equal.iter().position(|&equal| equal).map_or(0.0, |at| 10.0 * (at + 1) as f64)
            },
        ];
        assert_eq!(model.energy(&x).unwrap(), terms.iter().sum::<f64>(), "{x:?}");
    }
    assert!(
        mrf_io::read(fixture("unsupported.h5")).unwrap_err().to_string().contains("16033 (field of experts)")
    );
}

#[test]
fn both_forms_of_evidence() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("m.uai.evid");
    let observe = |text: &str| {
        let (mut model, mut reader) = (parse("m.uai", UAI).unwrap(), Reader::default());
        fs::write(&path, text).unwrap();
        reader
            .evidence(&path, &mut model)
            .map(|()| (model.unaries().to_vec(), reader.warnings().len()))
            .map_err(|error| error.to_string())
    };
    assert_eq!(observe("0"), Ok((vec![0.0; 5], 0)));
    assert_eq!(mrf_io::evidence_beside(folder.path().join("m.uai.xz")), None);
    assert_eq!(observe("0 1 1"), Ok((vec![0.0; 5], 1)));
    for text in ["1 1 2", "1\n1 1 2"] {
        assert_eq!(observe(text), Ok((vec![0.0, 0.0, INF, INF, 0.0], 0)));
    }
    assert_eq!(mrf_io::evidence_beside(folder.path().join("m.uai.xz")).as_ref(), Some(&path));
    for (text, cause) in [
        ("", "empty"),
        ("1 1 3", "no label 3"),
        ("1 2 0", "no variable 2"),
        ("2 0 0 0 1", "both 0 and 1"),
        ("2 1 0 0 1 0 1", "2 samples"),
    ] {
        assert!(observe(text).unwrap_err().contains(cause));
    }
}

#[test]
fn result_files() {
    let (folder, model) = (tempfile::tempdir().unwrap(), parse("m.uai", UAI).unwrap());
    let path = |name: &str| folder.path().join(name);
    for name in ["x.MPE", "x.npy"] {
        mrf_io::write_labels(path(name), &model, &[1, 2]).unwrap();
        assert_eq!(mrf_io::read_labels(path(name)).unwrap(), [1, 2]);
    }
    for text in ["1 2", "map\n2 0 0\n-BEGIN-\n2 1 2", "MPE 1 2 1 2", "{\"labels\": [1, 2]}", "[1, 2]"] {
        fs::write(path("x"), text).unwrap();
        assert_eq!(mrf_io::read_labels(path("x")).unwrap(), [1, 2]);
    }
    mrf_io::write_marginals(path("x.MAR"), &model, &[0.25, 0.75, 0.0, 0.0, 1.0]).unwrap();
    mrf_io::write_log_z(path("x.PR"), 2.0 * std::f64::consts::LN_10).unwrap();
    let texts = ["x.MPE", "x.MAR", "x.PR"].map(|name| fs::read_to_string(path(name)).unwrap());
    assert_eq!(texts, ["MPE\n2 1 2\n", "MAR\n2 2 0.25 0.75 3 0.0 0.0 1.0\n", "PR\n2.0\n"]);
}

/// The content of the fixtures of format version 1.
fn version_1() -> (Model, SolverState) {
    let mut builder = ModelBuilder::new(&[2, 3, 4, 2]).unwrap();
    builder.set_grid_shape(&[2, 2]).unwrap();
    builder.set_energy_limit(99.0);
    builder.add_constant(0.1).unwrap();
    builder.add_unary(1, &[INF, 1e-300, -7.5]).unwrap();
    builder
        .add_factor(&[0, 1], 1.5, Costs::Table { shape: &[2, 3], values: &[0.0, INF, 2.0, 1e20, 0.3, -1.0] })
        .unwrap();
    builder.add_factor(&[1, 2], -2.0, Costs::Linear { truncation: 2.5 }).unwrap();
    builder.add_factor(&[2, 3], 0.5, Costs::Quadratic { truncation: INF }).unwrap();
    builder.add_factor(&[0, 2, 3], 3.0, Costs::POTTS).unwrap();
    let mut state = SolverState::default();
    (state.messages, state.node_marginals, state.labels) = (vec![0.25; 24], vec![0.5; 11], vec![0, 2, 3, 1]);
    (builder.build().unwrap(), state)
}

#[test]
fn files_of_format_version_1_open() {
    let (model, state) = version_1();
    assert_eq!(mrf_io::read(fixture("v1.mrf")).unwrap(), model);
    assert_eq!(Checkpoints::new(&model).read(fixture("v1.ckpt")).unwrap(), state);
}

/// The first release summed 0.1, 0.2 and 0.3 to 0.6000000000000001, and that went into the fingerprint.
#[test]
fn so_does_a_checkpoint_of_a_model_that_is_now_rounded_less() {
    let text = "MARKOV 2 2 2 4 1 0 1 0 1 0 2 0 1 2 0.1 0 2 0.2 0 2 0.3 0 4 1 0 0 2";
    let model = parse("m.LG", text).unwrap();
    assert_eq!(model.unaries()[0], -0.6);
    assert_eq!(Checkpoints::new(&model).read(fixture("v1-summed.ckpt")).unwrap().labels, [1, 1]);
    assert!(Checkpoints::new(&model).read(fixture("v1.ckpt")).is_err());
}

#[test]
fn a_checkpoint_of_another_model_is_refused() {
    let (mut model, _) = version_1();
    model.observe(0, 0).unwrap();
    assert!(
        Checkpoints::new(&model).read(fixture("v1.ckpt")).unwrap_err().to_string().contains("another model")
    );
}

#[test]
fn structure_stays_small_on_disk() {
    let (model, mut bytes) =
        (generate::segmentation_grid(&[4, 4], 500, Costs::POTTS, 0).unwrap(), Vec::new());
    mrf_io::write_to(&mut bytes, Format::Native, &model).unwrap();
    assert!(bytes.len() < 16 * 500 * 8 + 1000);
    bytes[100] ^= 1;
    assert!(parse("m.mrf", bytes).unwrap_err().contains("checksum"));
}

#[test]
fn files_of_format_version_3_open() {
    let (unaries, mask) = (
        ndarray::Array3::from_shape_fn((2, 3, 2), |(y, x, label)| (y + x * label) as f64),
        ndarray::array![[true, false, true], [true, true, true]],
    );
    let mut builder = ModelBuilder::masked_grid(unaries.view(), mask.view()).unwrap();
    builder
        .add_grid_steps(&[vec![1, 0], vec![0, 2]], Costs::POTTS, mrf_core::GridWeights::Uniform(0.5))
        .unwrap();
    let read = mrf_io::read(fixture("v3.mrf")).unwrap();
    assert!(read == builder.build().unwrap() && mrf_core::plumbing::grid(&read).is_some());
}

#[test]
fn files_of_format_version_4_open() {
    let (mut builder, scope) = (ModelBuilder::new(&[3; 4]).unwrap(), [3, 0, 1, 2]);
    let counted = [[0, 0], [0, 2], [1, 1], [3, 1]];
    builder
        .add_factor(&scope, 0.5, Costs::Count { counted: &counted, costs: &[1.0, 0.0, f64::INFINITY] })
        .unwrap();
    let tuples = [2, 2, 2, 2, 0, 1, 2, 0];
    builder.add_factor(&scope, 2.0, Costs::Sparse { tuples: &tuples, costs: &[0.25, -1.0, 7.0] }).unwrap();
    let model = builder.build().unwrap();
    assert!(mrf_io::read(fixture("v4.mrf")).unwrap() == model && model.factor_count() == 2);

    let mut builder =
        ModelBuilder::with_label_sets(10, [1, 1, 8].map(|label| [(label, -1.0), (9, 0.0)])).unwrap();
    builder.add_factor(&[0, 2], 1.0, Costs::Sparse { tuples: &[1, 8], costs: &[0.0, 0.5] }).unwrap();
    builder.add_all_different(&[0, 1, 2], Some(9)).unwrap();
    let model = mrf_io::read(fixture("v4-matching.mrf")).unwrap();
    assert!(model == builder.build().unwrap() && matches!(model.factor(1).costs(), Costs::Sparse { .. }));
}
