//! Truncated and altered files give an error or a valid model, never a panic or a hang.
//!
//! `MRFLP_FUZZ_ROUNDS=1000000 cargo test --release -p mrf-io --test damage` makes this a fuzzer.

use fastrand::Rng;
use mrf_io::{Checkpoints, Limits, Reader};
use mrf_testkit::{Kind, Shape, random_model};
use std::fs;
use std::path::Path;

const WORDS: [&str; 14] = [
    "-1",
    "0",
    "1",
    "2",
    "65",
    "4294967296",
    "18446744073709551615",
    "-9223372036854775808",
    "1e999",
    "nan",
    "-inf",
    "#",
    "\u{feff}",
    ",",
];

fn damage(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let Some(at) = rng.choice(0..bytes.len()) else { break };
        let end = (at + rng.usize(..9)).min(bytes.len());
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => bytes[at] = rng.u8(..),
            3 => bytes[at..end].fill([0, 0xff, 0xfd][rng.usize(..3)]),
            4 => bytes[at] = rng.digit(10) as u8,
            5 => drop(bytes.drain(at..end)),
            _ => {
                drop(bytes.splice(
                    at..end.min(at + 2),
                    format!(" {} ", WORDS[rng.usize(..WORDS.len())]).into_bytes(),
                ))
            }
        }
    }
    // A right checksum lets the damage through to the decoder.
    if let (true, Some((body, sum))) =
        (original.starts_with(b"\x89MRF") && rng.u8(..8) > 0, bytes.split_last_chunk_mut::<4>())
    {
        let mut crc = flate2::Crc::new();
        crc.update(body);
        *sum = crc.sum().to_le_bytes();
    }
    bytes
}

fn for_damaged(original: &[u8], mut read: impl FnMut(&[u8])) {
    let rounds = std::env::var("MRFLP_FUZZ_ROUNDS").map_or(2000, |rounds| rounds.parse().unwrap());
    (0..rounds).for_each(|seed| read(&damage(&mut Rng::with_seed(seed), original)));
}

fn check_model(name: &str, original: &[u8]) {
    let mut limits = Limits::default();
    limits.entries = 1 << 20;
    Reader::default().model_from(original, name).unwrap();
    for_damaged(original, |bytes| match Reader::default().limits(limits).model_from(bytes, name) {
        Ok(model) => assert!(model.energy(&vec![0; model.variable_count()]).unwrap() > f64::NEG_INFINITY),
        Err(error) => assert!(error.to_string().starts_with(name)),
    });
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

#[test]
fn written_models() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["m.uai", "m.LG", "m.uai.gz", "m.LG.xz"] {
        mrf_io::write(folder.path().join(name), &random_model(Shape::HigherTree, Kind::Ties, 0)).unwrap();
        check_model(name, &fs::read(folder.path().join(name)).unwrap());
    }
}

#[test]
fn wcsp() {
    check_model(
        "m.wcsp",
        b"toy 3 2 5 10 2 2 2 -2 0 1 1 2 0 1 0 1 1 10 2 2 1 1 -1 0 3 0 1 2 0 1 1 4 3 0 1 2 0 1 1 1 1 5",
    );
}

#[test]
fn opengm() {
    check_model("m.h5", &fixture("opengm.h5"));
}

#[test]
fn native() {
    check_model("m.mrf", &fixture("v1.mrf"));
}

#[test]
fn evidence_labels_and_checkpoints() {
    let (folder, model) =
        (tempfile::tempdir().unwrap(), Reader::default().model_from(&fixture("v1.mrf")[..], "m").unwrap());
    let (path, checkpoints) = (folder.path().join("x.npy"), Checkpoints::new(&model));
    mrf_io::write_labels(&path, &model, &[0, 1, 2, 1]).unwrap();
    for original in [
        fs::read(&path).unwrap(),
        b"1 2 0 1 2 3".to_vec(),
        b"MPE 2 0 1 -BEGIN- 2 1 1".to_vec(),
        fixture("v1.ckpt"),
    ] {
        for_damaged(&original, |bytes| {
            fs::write(&path, bytes).unwrap();
            let errors = [
                Reader::default().evidence(&path, &mut model.clone()).err(),
                mrf_io::read_labels(&path).err(),
                checkpoints.read(&path).err(),
            ];
            assert!(errors.iter().flatten().all(|error| error.to_string().contains("x.npy")));
        });
    }
}
