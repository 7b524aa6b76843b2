//! fylr plugins.
