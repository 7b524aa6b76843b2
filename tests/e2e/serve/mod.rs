//! `nzbox serve`.
