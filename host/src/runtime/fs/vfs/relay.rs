//! Speeds up a guest that copies a file in small pieces, as `std::fs::copy` does. Each piece would cost two system calls,
//! and on a pool two round trips.
//!
//! Once it has kept to that pattern for a while, a block is read ahead, and is written when the guest has written all
//! of it. So when a copy has ended, nothing is held back. Any other operation first writes what is.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::io::Errno;

use super::{Key, Vfs};
use crate::runtime::{Abort, Limit};

const BLOCK: u64 = 256 << 10;
const PROOF: u64 = 1 << 20;
/// Another program may write the source.
const LIFE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Relay {
    /// Where the pattern would go on.
    source: Option<(Key, u64)>,
    target: Option<(Key, u64)>,
    /// What the guest has read and not yet written, and what it has copied in all.
    owed: u64,
    copied: u64,
    block: Option<Block>,
}

struct Block {
    bytes: Bytes,
    target: (Key, u64),
    served: usize,
    accepted: usize,
    since: Instant,
}

impl Vfs {
    pub(in super::super) fn read_stream(&mut self, key: Key, offset: u64, length: u64) -> io::Result<Bytes> {
        let goes_on = self.relay.source == Some((key, offset)) && self.relay.owed == 0;
        // A short read would pass for the end of the file.
        let has_enough = |it: &Block| it.bytes.len() - it.served >= length as usize;
        let is_usable = |it: &Block| goes_on && has_enough(it) && it.since.elapsed() < LIFE;
        if !self.relay.block.as_ref().is_some_and(is_usable) {
            self.settle_relay();
            self.relay.copied *= u64::from(goes_on);
            if let Some(target) = self.relay.target.filter(|target| self.may_read_ahead(key, *target, length)) {
                let bytes = self.read(key, offset, BLOCK - BLOCK % length)?.into();
                self.relay.block = Some(Block { bytes, target, served: 0, accepted: 0, since: Instant::now() });
            }
        }
        self.guard.check()?;
        let bytes = match self.relay.block.as_mut() {
            Some(Block { bytes, served, .. }) => {
                let start = std::mem::replace(served, bytes.len().min(served.saturating_add(length as usize)));
                bytes.slice(start..*served)
            }
            None => self.read(key, offset, length)?.into(),
        };
        (self.relay.source, self.relay.owed) =
            (Some((key, offset.saturating_add(bytes.len() as u64))), bytes.len() as u64);
        Ok(bytes)
    }

    /// Only at the target's end. To overwrite, the journal would have to save blocks, which a stopped run may not.
    fn may_read_ahead(&mut self, source: Key, (target, place): (Key, u64), length: u64) -> bool {
        if self.relay.copied < PROOF || !(1..BLOCK / 2).contains(&length) || self.check_nothing_is_lost(target).is_err()
        {
            return false;
        }
        let (Ok(source), Ok(target)) = (self.stat(source), self.stat(target)) else { return false };
        target.size == place && target.id != source.id && !target.is_twin_of(&source)
    }

    /// Without an offset, appends.
    pub(in super::super) fn write_stream(&mut self, key: Key, offset: Option<u64>, bytes: &[u8]) -> io::Result<()> {
        let (place, length) = (offset.map(|offset| (key, offset)), bytes.len() as u64);
        let goes_on = place.is_some() && self.relay.target == place && length <= self.relay.owed;
        let is_next = |it: &&mut Block| goes_on && it.bytes[it.accepted..it.served].starts_with(bytes);
        match self.relay.block.as_mut().filter(is_next) {
            Some(block) => {
                // Now, since what has been accepted is written even if the run is stopped.
                self.guard.spend(Limit::BytesWritten, length)?;
                block.accepted += bytes.len();
                if block.accepted == block.bytes.len() {
                    self.flush_relay()?;
                }
            }
            None => {
                // What is written is not what was read, so reading ahead would be in vain.
                self.relay.copied *= u64::from(goes_on && self.relay.block.is_none());
                self.settle_relay();
                self.write(key, offset, bytes)?;
            }
        }
        self.relay.target = offset.map(|offset| (key, offset.saturating_add(length)));
        (self.relay.owed, self.relay.copied) = (self.relay.owed.saturating_sub(length), self.relay.copied + length);
        Ok(())
    }

    /// After a failure the file takes no more writes through this key, since they would leave a gap.
    fn flush_relay(&mut self) -> io::Result<()> {
        let Some(Block { bytes, target: (key, start), accepted, .. }) = self.relay.block.take() else { return Ok(()) };
        let file = self.open.get(&key).and_then(|open| open.file).ok_or(Errno::BADF)?;
        let written = self.write_paid_for((key, file), Some(start), &bytes[..accepted], accepted as u64);
        if let (Err(error), Some(open)) = (&written, self.open.get_mut(&key)) {
            open.lost_from = Some((start, Errno::from_io_error(error).unwrap_or(Errno::IO)));
        }
        written
    }

    /// If the guest cannot be told that its writes have failed, the run is stopped.
    pub(in super::super) fn settle_relay(&mut self) {
        if let Err(error) = self.flush_relay() {
            self.guard.stop(Abort::Trap { message: format!("a file that it was copying cannot be written: {error}") });
        }
    }

    pub(super) fn check_nothing_is_lost(&self, key: Key) -> io::Result<()> {
        self.open.get(&key).and_then(|open| open.lost_from).map_or(Ok(()), |(_, error)| Err(error.into()))
    }
}
