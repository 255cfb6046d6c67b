//! Only one place in the engine, and one in the core's sums, talks to other processes.

use std::path::Path;

fn files_that_name_slabs(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut found = Vec::new();
    for path in entries {
        found.extend(files_that_name_slabs(&path));
        let code = std::fs::read_to_string(&path).unwrap_or_default();
        if code.lines().any(|line| line.split("//").next().unwrap().contains(".slab")) {
            found.push(
                path.iter().rev().take(2).map(|part| part.to_string_lossy()).collect::<Vec<_>>().join(" in "),
            );
        }
    }
    found.sort();
    found
}

#[test]
fn kernels_know_of_no_ranks() {
    let own = Path::new(env!("CARGO_MANIFEST_DIR"));
    assert_eq!(files_that_name_slabs(&own.join("src")), ["fusion.rs in ranks", "mod.rs in ranks"]);
    let core = files_that_name_slabs(&own.join("../mrf-bounds/src"));
    assert!(core.iter().all(|file| file == "shared.rs in pairwise"), "{core:?}");
}
