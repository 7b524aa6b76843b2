//! Where a descriptor's streams stand, corrected for a guest that uses WASI's C library, as Rust and Python do.
//!
//! That library keeps one stream for reading and one for writing, and leaves them behind when the other one moves, or when
//! it seeks to the end. The next write would then damage the file.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use wasmtime::component::Component;
use wasmtime::component::types::ComponentItem;

pub(super) type Position = Arc<AtomicU64>;

/// The library imports these together, and a guest that is written for WASI itself has no use for them all.
pub(super) fn has_c_library(component: &Component) -> bool {
    let calls = ["read-via-stream", "write-via-stream", "append-via-stream", "get-flags", "stat", "metadata-hash"];
    let (engine, described) = (component.engine(), component.component_type());
    let mut files = described.imports(engine).filter(|(name, _)| name.starts_with("wasi:filesystem/types@"));
    files.any(|(_, import)| {
        let ComponentItem::ComponentInstance(files) = import.ty else { return false };
        calls.iter().all(|call| files.get_export(engine, &format!("[method]descriptor.{call}")).is_some())
    })
}

#[derive(Default)]
pub(super) struct Positions {
    /// Of the streams that have last read, and last written.
    in_use: [Weak<AtomicU64>; 2],
    /// `fstat` asks for the attributes and for the inode number. A seek to the end asks for the attributes alone.
    seeks: i64,
    size: u64,
}

impl Positions {
    /// A stream that starts where the other has got to moves with it.
    pub(super) fn for_new_stream(&mut self, start: u64, for_writing: bool) -> Position {
        self.catch_up();
        let other = self.in_use[usize::from(!for_writing)].upgrade();
        other.filter(|other| other.load(Relaxed) == start).unwrap_or_else(|| Arc::new(start.into()))
    }

    pub(super) fn before_use(&mut self, position: &Position, for_writing: bool) {
        self.catch_up();
        self.in_use[usize::from(for_writing)] = Arc::downgrade(position);
    }

    pub(super) fn was_asked_for_size(&mut self, size: u64) {
        (self.seeks, self.size) = (self.seeks + 1, size);
    }

    pub(super) fn was_asked_for_inode(&mut self) {
        self.seeks -= 1;
    }

    /// It has to be moved after an append.
    pub(super) fn reader(&mut self) -> Option<Position> {
        self.catch_up();
        self.in_use[0].upgrade()
    }

    fn catch_up(&mut self) {
        if std::mem::take(&mut self.seeks) > 0 {
            self.in_use.iter().filter_map(Weak::upgrade).for_each(|position| position.store(self.size, Relaxed));
        }
    }
}
