//! Cuts a stream of bytes into lines, in bounded memory.

/// The unfinished line of one stream.
pub(crate) struct Lines {
    pending: Vec<u8>,
    max_length: usize,
    /// Inside a line that was too long. Its rest must not pass for a line of its own.
    is_skipping: bool,
}

impl Lines {
    pub(crate) fn new(max_length: u64) -> Self {
        Self { pending: Vec::new(), max_length: max_length.try_into().unwrap_or(usize::MAX), is_skipping: false }
    }

    /// Calls `take` with each line that is now complete, and whether it was cut at the greatest length.
    pub(crate) fn push(&mut self, bytes: &[u8], mut take: impl FnMut(&[u8], bool)) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let (text, is_end) = piece.strip_suffix(b"\n").map_or((piece, false), |text| (text, true));
            if !self.is_skipping {
                let room = self.max_length - self.pending.len();
                self.is_skipping = text.len() > room;
                self.pending.extend(&text[..text.len().min(room)]);
                if is_end || self.is_skipping {
                    take(&self.pending, self.is_skipping);
                    self.pending.clear();
                }
            }
            self.is_skipping &= !is_end;
        }
    }

    /// The last line, if it has no line break.
    pub(crate) fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.pending)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn how_bytes_arrive_makes_no_difference(text in "[ab\n]{0,40}", size in 1..9usize) {
            let (mut lines, mut got) = (Lines::new(4), Vec::new());
            for chunk in format!("{text}\n").as_bytes().chunks(size) {
                lines.push(chunk, |line, is_cut| got.push((line.to_vec(), is_cut)));
            }
            let expected: Vec<_> = text.split('\n').map(|line| (line.bytes().take(4).collect(), line.len() > 4)).collect();
            prop_assert_eq!(got, expected);
        }
    }
}
