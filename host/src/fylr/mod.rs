//! A host for fylr's plugins.
