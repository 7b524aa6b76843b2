//! Where a descriptor's streams stand, corrected for a guest that uses WASI's C library, as Rust and Python do.
//!
//! That library keeps one stream for reading and one for writing, and leaves them behind when the other one moves, or when
//! it seeks to the end. The next write would then damage the file.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use wasmtime::component::Component;
use wasmtime::component::types::ComponentItem;

pub(super) type Position = Arc<AtomicU64>;

/// How a guest reaches its files.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Library {
    /// It needs no correction.
    None,
    C,
    /// The adapter for preview 1. It seeks correctly, and asks for a file's size for other reasons too.
    Adapter,
}

impl Library {
    pub(super) fn of(component: &Component) -> Self {
        if component.get_export_index(None, super::preview1::MARK).is_some() {
            return Self::Adapter;
        }
        // The C library imports these together, and a guest that is written for WASI itself has no use for them all.
        let calls = ["read-via-stream", "write-via-stream", "append-via-stream", "get-flags", "stat", "metadata-hash"];
        let (engine, described) = (component.engine(), component.component_type());
        let mut files = described.imports(engine).filter(|(name, _)| name.starts_with("wasi:filesystem/types@"));
        let has_all = files.any(|(_, import)| {
            let ComponentItem::ComponentInstance(files) = import.ty else { return false };
            calls.iter().all(|call| files.get_export(engine, &format!("[method]descriptor.{call}")).is_some())
        });
        if has_all { Self::C } else { Self::None }
    }

    pub(super) fn positions(self) -> Option<Positions> {
        (self != Self::None).then(|| Positions { follows_seeks: self == Self::C, ..Positions::default() })
    }
}

#[derive(Default)]
pub(super) struct Positions {
    /// Of the latest streams for reading, and for writing.
    in_use: [Weak<AtomicU64>; 2],
    follows_seeks: bool,
    /// `fstat` asks for the attributes and for the inode number. A seek to the end asks for the attributes alone.
    seeks: i64,
    size: u64,
}

impl Positions {
    /// A stream that starts where the other has got to moves with it.
    pub(super) fn for_new_stream(&mut self, start: u64, for_writing: bool) -> Position {
        self.catch_up();
        let other = self.in_use[usize::from(!for_writing)].upgrade();
        let position = other.filter(|other| other.load(Relaxed) == start).unwrap_or_else(|| Arc::new(start.into()));
        self.before_use(&position, for_writing);
        position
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
        if std::mem::take(&mut self.seeks) > 0 && self.follows_seeks {
            self.in_use.iter().filter_map(Weak::upgrade).for_each(|position| position.store(self.size, Relaxed));
        }
    }
}
