//! `nzbox new`, `build` and `test`.
