//! Vectors keep their contents as they cross the size of a huge page.

#[global_allocator]
static ALLOCATOR: mrf_alloc::HugePages = mrf_alloc::HugePages;

const HUGE_PAGE: usize = 2 << 20;
const SIZES: [usize; 6] = [1, HUGE_PAGE - 1, HUGE_PAGE, HUGE_PAGE + 1, 3 * HUGE_PAGE - 5000, 4 * HUGE_PAGE];

#[test]
fn growing_and_shrinking_keep_the_contents() {
    let pattern: Vec<u8> = (0..4 * HUGE_PAGE).map(|at| (at % 251) as u8).collect();
    for (old, new) in SIZES.into_iter().flat_map(|old| SIZES.map(|new| (old, new))) {
        let mut bytes = pattern[..old].to_vec();
        bytes.reserve_exact(new.saturating_sub(old));
        bytes.extend_from_slice(&pattern[old.min(new)..new]);
        bytes.truncate(new);
        bytes.shrink_to_fit();
        assert!(bytes == pattern[..new], "from {old} to {new}");
    }
}

#[test]
fn zeros_are_zeros_after_reuse() {
    for size in SIZES {
        drop(std::hint::black_box(vec![7u8; size]));
        assert!(std::hint::black_box(vec![0u8; size]).iter().all(|&byte| byte == 0));
    }
}

#[test]
fn a_refusal_leaves_the_vector_whole() {
    for size in [0, 100, HUGE_PAGE] {
        let mut bytes = vec![3u8; size];
        assert!(std::hint::black_box(&mut bytes).try_reserve_exact(isize::MAX as usize - size).is_err());
        assert!(bytes.iter().all(|&byte| byte == 3));
    }
}
