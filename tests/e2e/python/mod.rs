//! Python scripts in the sandbox.
