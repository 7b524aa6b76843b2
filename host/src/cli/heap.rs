//! Memory for a process that often lives for a millisecond, most of which it would spend on page faults.

#![expect(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// About what it takes to start Python.
const BYTES: usize = 4 << 20;
const MAX_BLOCK: usize = 512 << 10;
const STEP: usize = 128 << 10;

#[repr(C, align(4096))]
struct Space(UnsafeCell<[u8; BYTES]>);

/// Hands out its first few MiB side by side, on pages that are mapped many at a time. It takes back only the latest
/// of those. All else is `A`'s.
pub struct Heap<A> {
    space: Space,
    used: AtomicUsize,
    mapped: AtomicUsize,
    rest: A,
}

// SAFETY: each part of `space` has one owner, who has got it by moving `used`.
unsafe impl<A: Sync> Sync for Heap<A> {}

impl<A> Heap<A> {
    /// For a `static`, which then takes no room in the program's file.
    pub const fn new(rest: A) -> Self {
        Self { space: Space(UnsafeCell::new([0; BYTES])), used: AtomicUsize::new(0), mapped: AtomicUsize::new(0), rest }
    }

    fn start(&self) -> *mut u8 {
        self.space.0.get().cast()
    }

    fn offset_of(&self, block: *mut u8) -> Option<usize> {
        Some(block.addr().wrapping_sub(self.start().addr())).filter(|offset| *offset < BYTES)
    }

    fn move_end(&self, from: usize, to: usize) -> bool {
        let has_moved = to <= BYTES
            && self.used.load(Relaxed) == from
            && self.used.compare_exchange(from, to, AcqRel, Acquire).is_ok();
        if has_moved && to > self.mapped.load(Relaxed) {
            let end = to.next_multiple_of(STEP);
            #[cfg_attr(not(target_os = "linux"), expect(unused))]
            let start = self.mapped.fetch_max(end, Relaxed).min(end);
            // SAFETY: this changes no byte. If it fails, each page is mapped when it is first used.
            #[cfg(target_os = "linux")]
            unsafe {
                libc::madvise(self.start().wrapping_add(start).cast(), end - start, libc::MADV_POPULATE_WRITE)
            };
        }
        has_moved
    }

    fn take(&self, layout: Layout) -> Option<*mut u8> {
        let used = self.used.load(Acquire);
        let start = used.next_multiple_of(layout.align());
        let fits = layout.size() <= MAX_BLOCK && layout.align() <= align_of::<Space>();
        (fits && self.move_end(used, start + layout.size())).then(|| self.start().wrapping_add(start))
    }
}

// SAFETY: a block of `space` is aligned, lies within it, and is handed out again only after it has been given back.
// Every other block comes from `rest` and goes back there.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Heap<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        self.take(layout).unwrap_or_else(|| unsafe { self.rest.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match self.take(layout) {
            // SAFETY: the block is this large, and nobody else has it.
            Some(block) => unsafe { (block.write_bytes(0, layout.size()), block).1 },
            // SAFETY: the caller's promises are passed on.
            None => unsafe { self.rest.alloc_zeroed(layout) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match self.offset_of(block) {
            Some(offset) => _ = self.move_end(offset + layout.size(), offset),
            // SAFETY: it came from there.
            None => unsafe { self.rest.dealloc(block, layout) },
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: it came from there.
        let Some(offset) = self.offset_of(block) else { return unsafe { self.rest.realloc(block, layout, size) } };
        if self.move_end(offset + layout.size(), offset + size) || size <= layout.size() {
            return block;
        }
        // SAFETY: the caller promises that this size suits the alignment. The new block is another, and is larger.
        unsafe {
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, layout.size());
            }
            new
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    static HEAP: Heap<System> = Heap::new(System);

    #[test]
    fn blocks_keep_their_contents_among_threads_and_past_the_end() {
        let work = |seed: u8| {
            let (mut random, mut held) =
                (Xoshiro256PlusPlus::seed_from_u64(seed.into()), Vec::<(*mut u8, Layout, u8)>::new());
            for round in 0..20_000 {
                let size = random.random_range(1..if round % 100 == 0 { 40_000 } else { 600 });
                let at = held.len().saturating_sub(random.random_range(1..4));
                // SAFETY: each block is used with its own layout, and not after it has been given back.
                unsafe {
                    let holds = |block: *mut u8, length, fill| {
                        std::slice::from_raw_parts(block, length).iter().all(|it| *it == fill)
                    };
                    let old = (random.random_bool(0.6) && at < held.len()).then(|| held.remove(at));
                    let (block, layout) =
                        match old.inspect(|(block, layout, fill)| assert!(holds(*block, layout.size(), *fill))) {
                            Some((block, layout, _)) if random.random() => {
                                HEAP.dealloc(block, layout);
                                continue;
                            }
                            Some((block, layout, fill)) => {
                                let block = HEAP.realloc(block, layout, size);
                                assert!(holds(block, size.min(layout.size()), fill));
                                (block, Layout::from_size_align(size, layout.align()).unwrap())
                            }
                            None => {
                                let layout = Layout::from_size_align(size, 1 << random.random_range(0..8)).unwrap();
                                let block = HEAP.alloc_zeroed(layout);
                                assert!(holds(block, size, 0));
                                (block, layout)
                            }
                        };
                    assert!(block.addr().is_multiple_of(layout.align()));
                    block.write_bytes(round as u8 | seed, size);
                    held.push((block, layout, round as u8 | seed));
                }
            }
        };
        std::thread::scope(|scope| (1..=4).for_each(|seed| _ = scope.spawn(move || work(seed))));
        assert!(HEAP.used.load(Acquire) > BYTES - STEP);
    }
}
