//! Each large block is a mapping of its own that starts on a huge page.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::LazyLock;

/// The size of a huge page on x86-64, and on ARM with small pages of 4 KiB. It is a multiple of any small page.
const HUGE_PAGE: usize = 2 << 20;
/// No small page is smaller, so a mapping keeps this alignment wherever it is moved.
const LEAST_PAGE: usize = 4 << 10;
/// Nor is any larger. Mappings are cut at multiples of it.
const LARGEST_PAGE: usize = 64 << 10;

/// Without huge pages the system's allocator is faster, since it reuses blocks. Reading this allocates only small ones.
static HAS_HUGE_PAGES: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled")
        .is_ok_and(|modes| !modes.contains("[never]"))
});

/// The allocator.
#[derive(Clone, Copy, Debug)]
pub struct HugePages;

/// The length of a block's own mapping, if it has one. The answer for a layout never changes.
#[inline]
fn mapped_len(layout: Layout) -> Option<usize> {
    (layout.size() >= HUGE_PAGE && layout.align() <= LEAST_PAGE && *HAS_HUGE_PAGES)
        .then(|| layout.size().next_multiple_of(LARGEST_PAGE))
}

/// `len` zero bytes, or null.
fn map(len: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new mapping at an address of the kernel's choice touches no other.
    let room = unsafe { libc::mmap(null_mut(), len + HUGE_PAGE, access, kind, -1, 0) };
    if room == libc::MAP_FAILED {
        return null_mut();
    }
    let before = room.addr().next_multiple_of(HUGE_PAGE) - room.addr();
    // SAFETY: all three ranges are whole pages of that mapping, which nothing refers to yet. The advice changes no contents.
    unsafe {
        let block = room.byte_add(before);
        if before > 0 {
            libc::munmap(room, before);
        }
        libc::munmap(block.byte_add(len), HUGE_PAGE - before);
        libc::madvise(block, len, libc::MADV_HUGEPAGE);
        block.cast()
    }
}

// SAFETY: `mapped_len` sends a block back to where it came from. A mapping is private, long enough, and aligned to a page.
unsafe impl GlobalAlloc for HugePages {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that `System` needs.
        mapped_len(layout).map_or_else(|| unsafe { System.alloc(layout) }, map)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        mapped_len(layout).map_or_else(|| unsafe { System.alloc_zeroed(layout) }, map)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block that was allocated with this layout.
        unsafe {
            match mapped_len(layout) {
                Some(len) => _ = libc::munmap(block.cast(), len),
                None => System.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller owns a block with the old layout, and promises that the new one is valid. A failure leaves the
        // block as it is.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            match (mapped_len(old), mapped_len(new)) {
                (None, None) => System.realloc(block, old, size),
                (Some(old_len), Some(len)) => {
                    let moved = libc::mremap(block.cast(), old_len, len, libc::MREMAP_MAYMOVE);
                    if moved == libc::MAP_FAILED { null_mut() } else { moved.cast() }
                }
                _ => {
                    let copy = self.alloc(new);
                    if !copy.is_null() {
                        copy.copy_from_nonoverlapping(block, size.min(old.size()));
                        self.dealloc(block, old);
                    }
                    copy
                }
            }
        }
    }
}
